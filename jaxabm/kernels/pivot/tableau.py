"""A dense tableau of whole numbers, pivoted exactly.

The numbers are held in floats, which processors vectorise best. While all are below `exact_limit`, every
product in a pivot is exact; a pivot that would pass the limit is reported, and the tableau widened. Arithmetic is
in the type of `values`. Single precision's limit is just what half precision holds, so `entries` may be stored in that.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabm.numerics import Array

_SLICES = 8


class Tableau(NamedTuple):
    """determinant * x[basic] + entries @ x[nonbasic] = values."""

    entries: Array
    """[row, column]"""
    values: Array
    determinant: Array
    basic: Array
    nonbasic: Array
    place: Array
    """[row]: its place in the order of rows. Swapping places is cheaper than moving rows."""


def exact_limit(tableau: Tableau) -> float:
    return 2.0 ** (np.finfo(tableau.values.dtype).nmant // 2)


def column_maxima(score: Callable[[Array, Array], Array], entries: Array, by_row: Array) -> Array:
    """score(entries, by_row[:, None]).max(0). XLA would store all the scores first; by slices it takes one pass."""
    by_row = lax.optimization_barrier(by_row)
    height = -(-len(entries) // _SLICES)
    starts = sorted({min(start, len(entries) - height) for start in range(0, len(entries), height)})
    parts = [slice(start, start + height) for start in starts]
    scores = [score(entries[rows].astype(by_row.dtype), by_row[rows, None]) for rows in parts]
    return reduce(lambda first, second: jnp.where(first > second, first, second), scores).max(0)


def pivot(tableau: Tableau, row: Array, column: Array, wanted: Array = True) -> Tableau:
    """Exchange a row's basic variable for a column's, by Bareiss's fraction-free rule.

    A pivot that is not `wanted` changes nothing, which under vmap is cheaper than choosing between two tableaux.
    """
    entries, determinant = tableau.entries, tableau.determinant
    in_row = wanted & (jnp.arange(entries.shape[0]) == row)
    in_column = wanted & (jnp.arange(entries.shape[1]) == column)
    element = jnp.where(wanted, entries[row, column], determinant)
    sign = jnp.where(wanted, jnp.sign(element), 0)
    # Shifting the pivot's own row and column by the determinant makes one formula serve every entry.
    down = sign * (entries[:, column] - jnp.where(in_row, determinant, 0))
    across = entries[row] + jnp.where(in_column, determinant, 0)
    # Without the barrier, XLA derives these anew for every entry.
    down, across, size, inverse = lax.optimization_barrier((down, across, jnp.abs(element), 1 / determinant))

    def eliminate(old: Array, product: Array) -> Array:
        return jnp.rint((size * old - product) * inverse)

    return tableau._replace(
        entries=eliminate(entries, down[:, None] * across).astype(entries.dtype),
        values=lax.optimization_barrier(eliminate(tableau.values, down * tableau.values[row])),
        determinant=size,
        basic=jnp.where(in_row, tableau.nonbasic[column], tableau.basic),
        nonbasic=jnp.where(in_column, tableau.basic[row], tableau.nonbasic),
    )


def swap_rows(tableau: Tableau, first: Array, second: Array, wanted: Array = True) -> Tableau:
    rows, place = jnp.where(wanted, jnp.arange(len(tableau.place)), -1), tableau.place
    return tableau._replace(
        place=jnp.where(rows == first, place[second], jnp.where(rows == second, place[first], place))
    )


def ratio_winners(tableau: Tableau, column: Array) -> Array:
    """[row]: the rows that win the ratio test for a column."""
    entries, values = tableau.entries[:, column].astype(float), tableau.values.astype(float)
    best = jnp.argmin(jnp.where(entries > 0, values / entries, jnp.inf))
    return (entries > 0) & (values * entries[best] == values[best] * entries)
