"""Small numerical helpers shared by every layer."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a scalar: much of the code serves all three."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_EXACT_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(64)])


def double_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with JAX's 64-bit types, leaving the caller's global setting alone."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def log_factorial(count: Array, xp: Any = jnp) -> Array:
    """log(count!) by table and Stirling's series: as exact as lgamma and several times cheaper."""
    size = len(_EXACT_LOG_FACTORIALS)
    large = xp.maximum(count, size).astype(float)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    stirling = (large + 0.5) * xp.log(large) - large + 0.5 * math.log(2 * math.pi) + series
    # JAX remembers how it converted an array, in whichever precision was in force at the time.
    table = xp.asarray(_EXACT_LOG_FACTORIALS.copy())
    return xp.where(count < size, table[xp.clip(count, 0, size - 1)], stirling)


def log_power(base: Array, exponent: Array, xp: Any = jnp) -> tuple[Array, Array]:
    """Split log(base ** exponent) into a finite part and the number of factors that are zero."""
    positive = base > 0
    return exponent * xp.log(xp.where(positive, base, 1.0)), xp.where(positive, 0, exponent)
