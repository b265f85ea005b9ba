"""Tools for Markov chains in general. The kernels and their tests are built on them."""

from jaxabm.kernels.finite_chains import (
    communicating_classes,
    in_detailed_balance,
    metropolis_matrix,
    period,
    stationary_distribution,
)
from jaxabm.kernels.metropolis import accepts, anneal, cooling, gibbs, log_acceptance, metropolis_hastings

__all__ = [
    "accepts",
    "anneal",
    "communicating_classes",
    "cooling",
    "gibbs",
    "in_detailed_balance",
    "log_acceptance",
    "metropolis_hastings",
    "metropolis_matrix",
    "period",
    "stationary_distribution",
]
