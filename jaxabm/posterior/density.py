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
from jaxabm.model.tables import TracedModel, sum_by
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

    def census(self, acts: Array) -> Census:
        arrivals = sum_by(self.model.effects, acts.reshape(self.steps, -1))
        departures = acts.sum(-1, dtype=acts.dtype)
        occupancy = jnp.concatenate([departures, arrivals[-1:]])
        violations = jnp.abs(arrivals[:-1] - departures[1:]).sum()
        if self.exclusion != "none":
            violations += jnp.maximum((occupancy if self.exclusion == "state" else acts) - 1, 0).sum()
        multinomials = log_factorial(departures).sum() - log_factorial(acts).sum()
        counts = sum_by(self.model.counters, departures)
        observed = sum_by(self.observation_matrix, occupancy.ravel())
        return Census(acts, occupancy, counts, observed, Score(multinomials, violations))

    def score(self, census: Census, parameter_vector: Array) -> Score:
        """log p(trajectory, observations, the exclusion rule holds | parameters)."""
        parameters = self.parameters.named(parameter_vector)
        parts = [
            census.fixed,
            self.start.log_probability(census.occupancy[0], parameters),
            log_power(self.model.probabilities(census.counts, parameters), census.acts),
            self.observations.log_likelihood(census.observed, parameters),
        ]
        return Score(*(sum(jnp.sum(part[side]) for part in parts) for side in (0, 1)))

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
