"""What the ensemble needs from a kernel."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxabm.kernels.streams import Key
from jaxabm.numerics import Array

Tree = Any
"""A pytree of arrays."""


class Info(NamedTuple):
    """Diagnostics of one step."""

    valid: Array
    """The chain is now on a trajectory of positive probability."""
    moved: Array
    """That trajectory differs from the last valid one."""
    refused: Array = False
    """The step needs wider arithmetic and was not taken."""


class Survey(NamedTuple):
    """What all chains did since the last tuning."""

    tallies: np.ndarray
    """[chain, tally]: the kernel's own counts."""
    occupancy: np.ndarray
    """[chain, time, state]"""
    act_totals: np.ndarray
    """[chain, state, act], summed over steps."""
    parameters: np.ndarray
    """[chain, parameter]"""


class Kernel(Protocol):
    """A state has the fields `tallies` (counts that the ensemble may read and zero) and whatever else it likes."""

    name: str
    round_steps: int
    """Steps between tunings while chains look for a start."""
    settling_rounds: int
    """The fewest such rounds."""
    patience: int
    """Steps without coming closer to a start after which the search gives up."""
    parameter_span: int
    """Valid steps that cost about as much as an update of the parameters."""
    stirs: bool
    """Whether it has moves on the whole trajectory, to be made between runs of steps."""
    cpu_tile: int
    """Chains to vectorise together on a CPU. With 1, chains run in turn and really branch."""

    def chain_bytes(self) -> int: ...

    def start(self, parameters: np.ndarray, rng: np.random.Generator) -> Tree:
        """One chain's first state, in NumPy. It need not be valid."""

    def first_tuning(self, parameters: np.ndarray) -> Tree: ...

    def tune(self, tuning: Tree, survey: Survey, rng: np.random.Generator) -> Tree: ...

    def context(self, tuning: Tree) -> Tree:
        """The arrays that all chains share. They are arguments, not constants, so tuning never recompiles."""

    def refresh(self, context: Tree, parameters: Array, state: Tree) -> Tree:
        """Recompute what a state caches about the parameters and the tuning."""

    def step(self, context: Tree, parameters: Array, key: Key, state: Tree, active: Array) -> Any:
        """The next state and an Info. An inactive chain stays as it is, so that vectorised chains can wait."""

    def stir(self, parameters: Array, key: Key, state: Tree, valid_steps: Array) -> Tree:
        """Make those moves on a valid state, after a run of so many valid steps."""

    def acts(self, state: Tree) -> Array: ...

    def occupancy(self, state: Tree) -> Array: ...

    def distance(self, state: Tree) -> Array:
        """How far a state is from a valid one, in any unit."""

    def widen(self, states: Tree) -> Tree:
        """The same states in wider arithmetic, after a step was refused."""

    def faults(self, tallies: np.ndarray) -> list[str]:
        """Reasons, from tallies [chain, tally], to doubt that the chains could reach the whole posterior."""

    def statistics(self, tallies: np.ndarray) -> dict[str, np.ndarray]:
        """[chain] rates for the report, from tallies [chain, tally]."""
