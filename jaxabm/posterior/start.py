"""The distribution of the agents at the first time: independent across states."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxabm import limits
from jaxabm.numerics import Array, log_factorial, log_power


@dataclass(frozen=True, eq=False)
class Start:
    distribution: str
    """poisson, bernoulli or fixed."""
    numbers: np.ndarray
    """[state]: the mean, where it is known."""
    parameter_of: np.ndarray
    """[state]: which of `names` gives the mean instead, or -1."""
    names: tuple[str, ...] = ()

    def means(self, parameters: Mapping[str, Array], xp: Any = jnp) -> Array:
        """[..., state], with the parameters' leading axes."""
        means = self.numbers
        for place, name in enumerate(self.names):
            means = xp.where(self.parameter_of == place, xp.asarray(parameters[name])[..., None], means)
        return means

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and most agents that each state can start with."""
        if self.distribution == "fixed":
            return self.numbers.astype(np.int64), self.numbers.astype(np.int64)
        unknown = self.parameter_of >= 0
        bernoulli = self.distribution == "bernoulli"
        low = bernoulli & (self.numbers == 1) & ~unknown
        return low.astype(np.int64), np.where(unknown | (self.numbers > 0), 1 if bernoulli else limits.AGENTS, 0)

    def log_probability(self, counts: Array, parameters: Mapping[str, Array]) -> tuple[Array, Array]:
        """The finite part of the log probability, and the number of violations."""
        means = self.means(parameters)
        if self.distribution == "fixed":
            return jnp.zeros(()), jnp.abs(counts - self.bounds[0]).sum()
        present, impossible = log_power(means, counts)
        if self.distribution == "poisson":
            return (present - means - log_factorial(counts)).sum(), impossible.sum()
        absent, missing = log_power(1 - means, jnp.maximum(1 - counts, 0))
        return (present + absent).sum(), (impossible + missing + jnp.maximum(counts - 1, 0)).sum()

    def sample(self, runs: int, parameters: Mapping[str, Array], rng: np.random.Generator) -> np.ndarray:
        means = np.broadcast_to(self.means(parameters, np), (runs, len(self.numbers)))
        if self.distribution == "poisson":
            return rng.poisson(means)
        return (rng.random(means.shape) < means if self.distribution == "bernoulli" else means).astype(np.int64)
