"""Local factors of the extended weight: what one edit can change, read from a chain's memory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabm.kernels.scalars import Slab, get, once, pick, real, where, whole
from jaxabm.kernels.streams import Uniforms
from jaxabm.kernels.worm.memory import DEPARTURES, FIRST_ACT, OCCUPANCY, Memory
from jaxabm.kernels.worm.state import WormTuning
from jaxabm.kernels.worm.tables import Layout, Lists, Tables
from jaxabm.numerics import Array
from jaxabm.posterior.density import Posterior

_NEVER = -1.0


class Chances(NamedTuple):
    """An agent's act probabilities, with those that its circumstances forbid raised to a small weight."""

    weights: list[Array]
    probabilities: list[Array]

    @property
    def total(self) -> Array:
        return sum(self.weights[1:], self.weights[0])

    def weight(self, act: Array) -> Array:
        return _one_of(self.weights, act)

    def probability(self, act: Array) -> Array:
        return _one_of(self.probabilities, act)

    def draw(self, uniform: Array) -> Array:
        return once(pick(self.weights, uniform * self.total))


def _one_of(values: list[Array], index: Array) -> Array:
    return lax.select_n(index, *values) if len(values) > 1 else values[0]


class Effect(NamedTuple):
    """Of changing an occupancy, on observations and on the acts of the agents that watch it."""

    log_gain: Array
    violations: tuple[Array, ...]


def fold_over(lists: Lists, key: Array, body: Callable[[Array, Array], Array], carry: Array) -> Array:
    """Fold `body(entry, carry)` over the entries of one key."""
    return lax.fori_loop(get(lists.first, key), get(lists.first, key + 1), body, carry)


class Named(Mapping[str, Array]):
    """Parameters by name, each read only where it is used."""

    def __init__(self, names: tuple[str, ...], vector: Slab) -> None:
        self.names, self.vector = names, vector

    def __getitem__(self, name: str) -> Array:
        return get(self.vector, self.names.index(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class View:
    """A chain's read-only surroundings during one half of a step."""

    posterior: Posterior
    layout: Layout
    tables: Tables
    tuning: WormTuning
    parameters: Named
    memory: Memory
    random: Uniforms
    probabilities: Callable[..., list[Array]]

    def occupancy(self, time: Array, state: Array) -> Array:
        return self.memory.get("cells", time, state, OCCUPANCY)

    def taking(self, time: Array, state: Array, act: Array) -> Array:
        return self.memory.get("cells", time, state, FIRST_ACT + act)

    def occupied(self, time: Array) -> Array:
        return self.memory.get("occupied_count", time)

    def draw_departure(self, time: Array, state: Array, uniform: Array) -> Array:
        """The act of a uniformly chosen agent."""
        target = whole(uniform * real(self.memory.get("cells", time, state, DEPARTURES)))
        return once(pick([self.taking(time, state, act) for act in range(self.layout.acts)], target))

    def _counts(self, time: Array, state: Array) -> list[Array]:
        slots = range(self.tables.counter_of.shape[1])
        return [real(self.memory.get("counts", time, get(self.tables.counter_of, state, slot))) for slot in slots]

    def _probabilities(self, state: Array, counts: list[Array]) -> list[Array]:
        return self.probabilities(self.tables.form, self.tables.constants, self.parameters.vector, state, counts)

    def chances(self, time: Array, state: Array) -> Chances:
        probabilities = self._probabilities(state, self._counts(time, state))
        forbidden = get(self.tuning.forbidden_weight)
        weights = [where(chance > 0, chance, where(chance == 0, forbidden, 0.0)) for chance in probabilities]
        return Chances(weights, probabilities)

    def start_odds(self, state: Array, agents: Array) -> Array:
        """(agents + 1) * P(agents + 1) / P(agents) at the start; NaN, which refuses, unless both are possible."""
        start, mean = self.posterior.start, get(self.tables.start_numbers, state)
        for place, name in enumerate(start.names):
            mean = where(get(self.tables.start_parameter, state) == place, self.parameters[name], mean)
        low, high = get(self.tables.start_bounds, state, 0), get(self.tables.start_bounds, state, 1)
        odds = mean / (1 - mean) if start.distribution == "bernoulli" else mean
        return where((agents >= low) & (agents < high), odds, np.nan)

    def occupancy_effect(self, time: Array, state: Array, change: Array) -> Effect:
        before, none = self.occupancy(time, state), np.int32(0)
        crowding: Array = none
        if self.posterior.exclusion == "state":
            crowding = lax.max(before + change - 1, none) - lax.max(before - 1, none)
        log_gain, points, totals, acts = np.float64(0), none, none, none
        if len(self.posterior.observations):
            body = partial(self._observation_effect, before, change)
            log_gain, points, totals = fold_over(
                self.tables.rows_at, time * self.layout.states + state, body, (log_gain, none, none)
            )
        if self.layout.counters:
            log_gain, acts = fold_over(
                self.tables.watchers, state, partial(self._watcher_effect, time, change), (log_gain, none)
            )
        return Effect(log_gain, (crowding, points, totals, acts))

    def _observation_effect(self, occupancy: Array, change: Array, entry: Array, carry: Array) -> Array:
        block, value, low, high, running = (get(self.tables.rows_at.records, entry, field) for field in range(5))
        before = where(running >= 0, self.memory.get("totals", running), occupancy)
        old, new = lax.clamp(low, before, high), lax.clamp(low, before + change, high)

        def difference(likelihood: Array) -> tuple[Array, Array]:
            ends = [likelihood.log_likelihood(agents, value, self.parameters, jnp) for agents in (old, new)]
            return real(ends[1][0] - ends[0][0]), whole(ends[1][1] - ends[0][1])

        branches = [partial(difference, likelihood) for likelihood in self.posterior.observations.likelihoods]
        log_gain, zeros = lax.switch(where(old == new, 0, block + 1), [lambda: (real(0), whole(0)), *branches])
        violations = zeros + abs(before + change - new) - abs(before - old)
        return (
            carry[0] + log_gain,
            carry[1] + where(running < 0, violations, 0),
            carry[2] + where(running < 0, 0, violations),
        )

    def _watcher_effect(self, time: Array, change: Array, entry: Array, carry: Array) -> Array:
        records = self.tables.watchers.records
        row = get(records, entry, 0)

        def reweigh() -> tuple[Array, Array]:
            state = get(records, entry, 1)
            counts = self._counts(time, state)
            changed = [count + real(change * get(records, entry, 2 + slot)) for slot, count in enumerate(counts)]
            log_gain, violations = carry
            for act, (old, new) in enumerate(
                zip(self._probabilities(state, counts), self._probabilities(state, changed))
            ):
                agents = self.taking(time, row, act)
                ratio = where(new > 0, new, 1.0) / where(old > 0, old, 1.0)
                log_gain += real(agents) * lax.cond((agents > 0) & (ratio != 1), jnp.log, jnp.zeros_like, ratio)
                violations += agents * (whole(new <= 0) - whole(old <= 0))
            return log_gain, violations

        return lax.cond(self.memory.get("cells", time, row, DEPARTURES) > 0, reweigh, lambda: carry)


def state_probabilities(
    posterior: Posterior, form_of: Array, constants: Array, vector: Slab, state: Array, counts: list[Array]
) -> list[Array]:
    """Each act's probability for one state; negative for acts that its program never returns."""
    model, parameters = posterior.model, Named(posterior.parameters.names, vector)

    def under(form: int) -> list[Array]:
        constant = partial(get, constants, state)
        chances = model.form_probabilities(form, counts.__getitem__, constant, parameters.__getitem__, jnp)
        return [real(_NEVER if formula == 0.0 else chance) for formula, chance in zip(model.forms[form], chances)]

    return lax.switch(get(form_of, state), [partial(under, form) for form in range(len(model.forms))])
