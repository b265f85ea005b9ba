"""Metropolis-Hastings, random-scan Gibbs and annealing schedules, as pure functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabm.errors import InputError, not_one_of
from jaxabm.numerics import Array

SCHEDULES = ("geometric", "logarithmic")


def log_acceptance(log_weight: Array, proposed_log_weight: Array, log_forward: Array, log_backward: Array) -> Array:
    """Log Metropolis-Hastings ratio. Forward is the chance of the proposal, backward that of its reverse."""
    return proposed_log_weight + log_backward - log_weight - log_forward


def accepts(uniform: Array, ratio: Array) -> Array:
    """The decision, given a uniform number in (0, 1). An undefined ratio is refused."""
    return uniform < ratio


def choose(accepted: Array, proposed: Any, current: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current)


def metropolis_hastings(
    key: Array, state: Any, log_weight: Callable[[Any], Array], propose: Callable[[Array, Any], tuple[Any, Array]]
) -> tuple[Any, Array]:
    """One step, and whether it moved. `propose(key, state)` gives a state and log(backward / forward)."""
    proposal_key, decision_key = jax.random.split(key)
    proposed, log_correction = propose(proposal_key, state)
    log_ratio = log_acceptance(log_weight(state), log_weight(proposed), 0.0, log_correction)
    accepted = accepts(jax.random.uniform(decision_key), jnp.exp(log_ratio))
    return choose(accepted, proposed, state), accepted


def gibbs(key: Array, state: Array, redraw: Callable[[Array, Array, Array], Array]) -> Array:
    """One random-scan step on a vector. `redraw(key, state, index)` must keep that entry's conditional law."""
    index_key, value_key = jax.random.split(key)
    index = jax.random.randint(index_key, (), 0, len(state))
    return state.at[index].set(redraw(value_key, state, index))


def cooling(schedule: str, stages: int, first: float, last: float) -> np.ndarray:
    """The coldness (inverse temperature) of each stage, rising from `first` to `last`."""
    if schedule not in SCHEDULES:
        raise InputError(not_one_of("schedule", schedule, SCHEDULES))
    if schedule == "geometric":
        return np.geomspace(first, last, stages)
    return first + (last - first) * np.log1p(np.arange(stages)) / np.log(max(stages, 2))


def anneal(
    key: Array,
    state: Any,
    log_weight: Callable[[Any], Array],
    propose: Callable[[Array, Any], tuple[Any, Array]],
    coldness: Array,
) -> tuple[Any, Any]:
    """One Metropolis-Hastings step at each coldness. Returns the best state seen, and the last."""

    def stage(carry: tuple[Any, Any], inputs: tuple[Array, Array]) -> tuple[tuple[Any, Any], None]:
        (best, current), (stage_key, power) = carry, inputs
        current, _ = metropolis_hastings(stage_key, current, lambda point: power * log_weight(point), propose)
        return (choose(log_weight(current) > log_weight(best), current, best), current), None

    return jax.lax.scan(stage, (state, state), (jax.random.split(key, len(coldness)), jnp.asarray(coldness)))[0]
