"""The records that a worm step passes around."""

from typing import NamedTuple

from jaxabm.kernels.worm.memory import Memory
from jaxabm.numerics import Array

CLOSED, SURPLUS, DEFICIT = 0, 1, -1
FORWARD, BACKWARD = 1, -1
NO_RING = -1

WALK, GROW, PRUNE, UNDO, RESUME = range(5)
"""A chain's task: move the head; grow or prune the descendants that it left behind; take that back; go on."""

EXCLUSION, POINT, TOTAL, ACT = range(4)
"""What can be violated at a price: the exclusion rule, an observation of one state or of several, an act."""

SURPLUS_FAMILY, DEFICIT_FAMILY, FIRST_RING_FAMILY = range(3)

FAMILY, TIME, CHOICE, SLOT, AGENT, ACT_TEST, OCCUPANCY_TEST, COOLING_TEST = range(8)
"""The use of each of a step's random numbers."""


class Head(NamedTuple):
    """Before a step it faces an act edge: forwards it is at an out-port, backwards at an in-port."""

    charge: Array
    direction: Array
    time: Array
    state: Array


class Ring(NamedTuple):
    """A worm that must return to its tail, an in-port, and may not pass the occupancies at `time` or `floor`."""

    time: Array
    state: Array
    floor: Array


class Ledger(NamedTuple):
    """Sums over the whole trajectory, kept up to date edit by edit. None stands for one that is always zero."""

    violations: tuple[Array, ...]
    log_weight: Array
    """The finite part of the log density, less its value at the start. Kept only for annealing."""


class Detour(NamedTuple):
    """Work on the side of the head's path, and the way back if it is refused."""

    task: Array
    waiting: Array
    """Height of the stack of nodes still to grow or prune."""
    logged: Array
    mark: Array
    """Length of the log where the detour began."""
    head: Head
    ledger: Ledger


class Changes(NamedTuple):
    """Net changes, for the ensemble and for warm-up."""

    fingerprint: Array
    """A hash of the edits since the last valid trajectory; zero if they cancel."""
    jump: Array
    """How far a blend of the recorded quantities has moved since the present worm opened."""


class WormState(NamedTuple):
    memory: Memory
    head: Head
    ring: Ring
    ledger: Ledger
    detour: Detour
    family: Array
    changes: Changes
    anchor: Ledger
    """As it stood where the log begins."""
    tallies: Array


class WormTuning(NamedTuple):
    """Any positive values give the right posterior; warm-up looks for fast ones."""

    penalties: Array
    forbidden_weight: Array
    """exp(-penalty) for an act of probability zero."""
    crowding_weight: Array
    """The same for a second agent taking an act."""
    families: Array
    """The chance that a closed chain tries each family of worms."""
    menus: Array
    """[surplus, deficit or ring, :]: times at which to open, repeated in proportion; -1 means the start."""
    menu_chance: Array
    """[surplus or deficit, time + 1]: the chance of trying that opening, over the weight of an open worm."""
    places: Array
    """[time + 1, :]: states at which to add a start agent (row 0) or an ending, repeated in proportion."""
    place_chance: Array
    guide: Array
    """[time, state, 2]: a deficit's weight there, about the mean occupancy; and the inflow that the guide implies."""
    typical_acts: Array
    """[state, act]: about the mean probability."""
    typical_occupied: Array
    blend: Array
    coldness: Array
