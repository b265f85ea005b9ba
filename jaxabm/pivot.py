"""The pivot kernel's pure functions: exact pivots, the degeneracy count, and acceptance."""

from jaxabm.kernels.pivot.degeneracy import log_share, overflows
from jaxabm.kernels.pivot.moves import DEGENERATE, NON_DEGENERATE, ROW_SWAP, Vertex, log_acceptance, log_proposal
from jaxabm.kernels.pivot.tableau import Tableau, pivot, swap_rows

__all__ = [
    "DEGENERATE",
    "NON_DEGENERATE",
    "ROW_SWAP",
    "Tableau",
    "Vertex",
    "log_acceptance",
    "log_proposal",
    "log_share",
    "overflows",
    "pivot",
    "swap_rows",
]
