"""Continuous-time models as creation and annihilation operators, and an exact filter. See docs/operators.md."""

from jaxabm.fock.continuous import ContinuousDeselby
from jaxabm.fock.deselby import Deselby, Mixture
from jaxabm.fock.operators import Operator, annihilate, commutator, create, evolve, number
from jaxabm.fock.reactions import Reaction, hamiltonian

__all__ = [
    "ContinuousDeselby",
    "Deselby",
    "Mixture",
    "Operator",
    "Reaction",
    "annihilate",
    "commutator",
    "create",
    "evolve",
    "hamiltonian",
    "number",
]
