"""Forward simulation, vectorised over runs. Work is spent on occupied states only."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from jaxabm import limits
from jaxabm.model.tables import TracedModel
from jaxabm.numerics import Array


def _probabilities(
    model: TracedModel, form: int, runs: Array, states: Array, counts: Array, parameters: Mapping[str, Array]
) -> np.ndarray:
    chances = model.form_probabilities(
        form,
        lambda slot: counts[runs, model.counter_of[states, slot]].astype(float),
        lambda slot: model.constants[model.program_of[states], slot],
        lambda name: np.broadcast_to(parameters[name], len(counts))[runs],
        np,
    )
    return np.stack([np.broadcast_to(chance, len(states)) for chance in chances], -1)


def act_probabilities(
    model: TracedModel, occupancy: np.ndarray, parameters: Mapping[str, Array]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The run, the state and the probabilities [:, act] of each occupied entry of occupancy [run, state]."""
    runs, states = np.nonzero(occupancy)
    counts = (sparse.csr_array(occupancy) @ model.counters.T).toarray()
    chances = np.zeros((len(states), len(model.acts)))
    for form in range(len(model.forms)):
        among = model.form_of[states] == form
        chances[among] = _probabilities(model, form, runs[among], states[among], counts, parameters)
    return runs, states, chances


def simulate_step(
    model: TracedModel, occupancy: np.ndarray, parameters: Mapping[str, Array], rng: np.random.Generator
) -> tuple[sparse.csr_array, np.ndarray]:
    """One step from occupancy [run, state]: the acts [run, state * acts + act] and the next occupancy.

    A parameter is one number, or one per run.
    """
    acts = len(model.acts)
    runs, states, chances = act_probabilities(model, occupancy, parameters)
    # NumPy gives rounding's remainder to the last act, so the likeliest goes last and impossible acts get none.
    order = np.argsort(chances, -1, kind="stable")
    chances = np.take_along_axis(chances / chances.sum(-1, keepdims=True), order, -1)
    taken = rng.multinomial(occupancy[runs, states], chances)
    places = np.repeat(runs, acts), (states[:, None] * acts + order).ravel()
    table = sparse.csr_array((taken.ravel(), places), shape=(len(occupancy), model.space.size * acts))
    following = (table @ model.effects.T).toarray()
    limits.at_most(limits.AGENTS, following.sum(-1).max(), "agents in a forward run", "The population explodes.")
    return table, following


def simulate_runs(
    model: TracedModel, start: np.ndarray, steps: int, parameters: Mapping[str, Array], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Acts [run, step, state, act] and occupancy [run, time, state] of independent runs from start [run, state]."""
    acts = np.zeros((len(start), steps, model.space.size, len(model.acts)), np.int32)
    occupancy = np.zeros((len(start), steps + 1, model.space.size), np.int32)
    occupancy[:, 0] = start
    for step in range(steps):
        table, occupancy[:, step + 1] = simulate_step(model, occupancy[:, step], parameters, rng)
        acts[:, step] = table.toarray().reshape(acts[:, step].shape)
    return acts, occupancy
