"""The posterior over trajectories: equation 3 of Tang (2021), conditioned on an exclusion rule.

A trajectory is an array acts[step, state, act] that counts the agents in each state taking each act.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxabm.model.simulate import simulate_runs
from jaxabm.model.tables import TracedModel, incidence, sum_by
from jaxabm.numerics import Array, log_factorial, log_power
from jaxabm.posterior.observations import Observations
from jaxabm.posterior.priors import Parameters
from jaxabm.posterior.start import Start


class Score(NamedTuple):
    """The log density is `log_weight` if there are no violations, and minus infinity otherwise."""

    log_weight: Array
    violations: Array


class Census(NamedTuple):
    """All that the density needs to know of a trajectory, none of it depending on parameters."""

    acts: Array
    occupancy: Array
    counts: Array
    observed: Array
    fixed: Score
    """[time]"""


def _by_time(per_step: Array) -> Array:
    return jnp.pad(per_step.reshape(len(per_step), -1).sum(-1), (0, 1))


@dataclass(frozen=True, eq=False)
class Posterior:
    model: TracedModel
    steps: int
    exclusion: str
    parameters: Parameters
    start: Start
    observations: Observations

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a trajectory."""
        return self.steps, self.model.space.size, len(self.model.acts)

    @cached_property
    def observation_matrix(self) -> sparse.csr_array:
        return self.observations.matrix(self.steps + 1)

    @cached_property
    def _rows_by_time(self) -> sparse.csr_array:
        return incidence(list(self.observations.step[:, None]), self.steps + 1).T.tocsr()

    def census(self, acts: Array, at_most_one: bool = False) -> Census:
        """`at_most_one` promises that no act is taken twice, which saves its factorials."""
        arrivals = sum_by(self.model.effects, acts.reshape(self.steps, -1))
        departures = acts.sum(-1, dtype=acts.dtype)
        occupancy = jnp.concatenate([departures, arrivals[-1:]])
        violations = jnp.pad(jnp.abs(arrivals - occupancy[1:]).sum(-1), (1, 0))
        if self.exclusion == "state":
            violations += jnp.maximum(occupancy - 1, 0).sum(-1)
        if self.exclusion == "act":
            violations += _by_time(jnp.maximum(acts - 1, 0))
        multinomials = _by_time(log_factorial(departures))
        if not at_most_one:
            multinomials -= _by_time(log_factorial(acts))
        counts = sum_by(self.model.counters, departures)
        observed = sum_by(self.observation_matrix, occupancy.ravel())
        return Census(acts, occupancy, counts, observed, Score(multinomials, violations))

    def score_by_time(self, census: Census, parameter_vector: Array) -> Score:
        """The terms that belong to each time: its observations, and the acts that follow it."""
        parameters = self.parameters.named(parameter_vector)
        start = self.start.log_probability(census.occupancy[0], parameters)
        acts = log_power(self.model.probabilities(census.counts, parameters), census.acts)
        rows = self.observations.log_likelihood(census.observed, parameters)
        return Score(
            *(
                census.fixed[side]
                + jnp.pad(start[side][None], (0, self.steps))
                + _by_time(acts[side])
                + sum_by(self._rows_by_time, rows[side])
                for side in (0, 1)
            )
        )

    def score(self, census: Census, parameter_vector: Array) -> Score:
        """log p(trajectory, observations, the exclusion rule holds | parameters)."""
        return Score(*(terms.sum() for terms in self.score_by_time(census, parameter_vector)))

    def log_density(self, acts: Array, parameter_vector: Array) -> Array:
        score = self.score(self.census(acts), parameter_vector)
        return jnp.where(score.violations == 0, score.log_weight, -jnp.inf)

    def simulate(self, runs: int, parameter_vector: Array, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Acts and occupancies of forward runs, which ignore the observations and the exclusion rule."""
        parameters = self.parameters.named(parameter_vector)
        return simulate_runs(self.model, self.start.sample(runs, parameters, rng), self.steps, parameters, rng)

    def obeys_exclusion(self, acts: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
        """[run]"""
        if self.exclusion == "none":
            return np.ones(len(acts), bool)
        return (occupancy if self.exclusion == "state" else acts).reshape(len(acts), -1).max(-1) <= 1
