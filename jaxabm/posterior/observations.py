"""All observation rows of a problem, in one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxabm.numerics import Array
from jaxabm.posterior.likelihoods import Likelihood


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows are grouped by block: each [[observations]] entry, with its own likelihood."""

    likelihoods: tuple[Likelihood, ...]
    block: np.ndarray
    step: np.ndarray
    value: np.ndarray
    low: np.ndarray
    """The fewest agents that can give the row's value."""
    high: np.ndarray
    selections: sparse.csr_array
    """[selection, state]: the distinct sets of states that rows look at."""
    selection: np.ndarray
    sources: tuple[str, ...]
    """Each row's file and line."""
    subjects: tuple[str, ...]
    """Each row's time and states, in words."""

    def __len__(self) -> int:
        return len(self.value)

    def describe(self, row: int) -> str:
        return f"{self.sources[row]} ({self.subjects[row]}: {self.value[row]})"

    def matrix(self, times: int) -> sparse.csr_array:
        """[row, time * states + state]: sums an occupancy into each row's number of agents."""
        states = self.selections.shape[1]
        entries = self.selections[self.selection].tocoo()
        places = entries.row, self.step[entries.row] * states + entries.col
        return sparse.csr_array((entries.data, places), shape=(len(self), times * states))

    @cached_property
    def _blocks(self) -> list[tuple[Likelihood, slice]]:
        edges = np.searchsorted(self.block, np.arange(len(self.likelihoods) + 1))
        return [(kind, slice(first, last)) for kind, first, last in zip(self.likelihoods, edges, edges[1:])]

    def log_likelihood(self, agents: Array, parameters: Mapping[str, Array], xp: Any = jnp) -> tuple[Array, Array]:
        """Each row's finite log likelihood and violations, from its number of agents [..., row]."""
        nearest = xp.clip(agents, self.low, self.high)
        parts = [
            kind.log_likelihood(nearest[..., rows], self.value[rows], parameters, xp) for kind, rows in self._blocks
        ]
        finite, zeros = (xp.concatenate([agents[..., :0], *(part[side] for part in parts)], -1) for side in (0, 1))
        return finite.astype(float), zeros + xp.abs(agents - nearest)

    def sample(self, agents: np.ndarray, parameters: Mapping[str, Array], rng: np.random.Generator) -> np.ndarray:
        """Fresh values for every row."""
        fresh = [kind.sample(agents[..., rows], parameters, rng) for kind, rows in self._blocks]
        return np.concatenate([agents[..., :0], *fresh], -1)
