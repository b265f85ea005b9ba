"""A distribution as a dense box of signed coefficients, with one basis for each species.

Writing D(d, rate) for the law of d + Poisson(rate), entry k along a species' axis multiplies:
  plain     exactly offset + k agents
  deselby   D(offset + k, rate)
  charlier  (creation - 1)**k applied to D(0, rate): it gives moments and evidence, but no usable pmf
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxabm.numerics import Array, log_factorial, log_power

PLAIN, DESELBY, CHARLIER = "plain", "deselby", "charlier"

Terms = Sequence[tuple[Array, Sequence[tuple[int, int]]]]
"""An operator as Operator.powers gives it."""


class Expansion(NamedTuple):
    coefficients: Array
    rates: Array
    offsets: Array


def along(vector: Array, axis: int, dimensions: int) -> Array:
    return vector.reshape([-1 if other == axis else 1 for other in range(dimensions)])


def shifts_of(state: Expansion, axis: int) -> Array:
    return state.offsets[axis] + jnp.arange(state.coefficients.shape[axis])


def _moved(array: Array, axis: int, by: int) -> Array:
    """result[k] = array[k - by], with zeros from outside."""
    size = array.shape[axis]
    by = max(-size, min(size, by))
    padded = jnp.pad(array, [(max(by, 0), max(-by, 0)) if other == axis else (0, 0) for other in range(array.ndim)])
    return padded[(slice(None),) * axis + (slice(max(-by, 0), max(-by, 0) + size),)]


def _on_one_species(bases: Sequence[str], state: Expansion, array: Array, axis: int, up: int, down: int) -> Array:
    """creation**up * annihilation**down in a single stencil, so that nothing is lost at the box's edge midway."""
    shifts, total = shifts_of(state, axis).astype(float), 0.0
    raises = [(count, math.comb(up, count)) for count in range(up + 1)] if bases[axis] == CHARLIER else [(up, 1)]
    for raised, ways in raises:
        for lowered in [down] if bases[axis] == PLAIN else range(down + 1):
            falling = math.prod(
                (shifts - raised + lowered - taken for taken in range(lowered)), start=jnp.ones_like(shifts)
            )
            weight = ways * math.comb(down, lowered) * state.rates[axis] ** (down - lowered) * falling
            total += along(weight, axis, array.ndim) * _moved(array, axis, raised - lowered)
    return total


def act(bases: Sequence[str], terms: Terms, state: Expansion) -> Array:
    """The coefficients after an operator acts."""
    total = jnp.zeros_like(state.coefficients)
    for weight, powers in terms:
        array = state.coefficients
        for axis, (up, down) in enumerate(powers):
            array = _on_one_species(bases, state, array, axis, up, down) if up or down else array
        total += weight * array
    return total


def marginal(bases: Sequence[str], coefficients: Array, keep: int) -> Array:
    """Sum over the other species. Every Charlier term but the first has no mass."""
    for axis in reversed(range(len(bases))):
        if axis != keep:
            coefficients = jnp.take(coefficients, 0, axis) if bases[axis] == CHARLIER else coefficients.sum(axis)
    return coefficients


def mass(bases: Sequence[str], coefficients: Array) -> Array:
    return marginal(bases, coefficients, keep=-1)


def moments(bases: Sequence[str], state: Expansion) -> tuple[Array, Array]:
    """Each species' mean and variance."""
    means, variances = [], []
    for axis, basis in enumerate(bases):
        weights = marginal(bases, state.coefficients, axis) / mass(bases, state.coefficients)
        if basis == CHARLIER:
            mean, variance = weights[1], 2 * weights[2] + weights[1] - weights[1] ** 2
        else:
            mean = weights @ shifts_of(state, axis)
            variance = weights @ (shifts_of(state, axis) - mean) ** 2
        means.append(state.rates[axis] + mean)
        variances.append(state.rates[axis] + variance)
    return jnp.stack(means), jnp.stack(variances)


def rate_direction(bases: Sequence[str], coefficients: Array, axis: int) -> Array:
    """The change of coefficients that equals raising a species' rate by one: creation - 1."""
    return _moved(coefficients, axis, 1) - (0 if bases[axis] == CHARLIER else coefficients)


def best_rate_changes(bases: Sequence[str], coefficients: Array, change: Array) -> Array:
    """Lambda optimisation: let the rates absorb as much of a change as they can.

    Deselby rates minimise the squares of what is left; a Charlier rate follows its species' mean.
    """
    changes = jnp.zeros(len(bases))
    if axes := [axis for axis, basis in enumerate(bases) if basis == DESELBY]:
        directions = [rate_direction(bases, coefficients, axis) for axis in axes]
        gram = jnp.array([[(first * second).sum() for first in directions] for second in directions])
        overlap = jnp.array([(direction * change).sum() for direction in directions])
        changes = changes.at[jnp.array(axes)].set(jnp.linalg.solve(gram, overlap))
    for axis in (axis for axis, basis in enumerate(bases) if basis == CHARLIER):
        changes = changes.at[axis].set(marginal(bases, change, axis)[1] / mass(bases, coefficients))
    return changes


def poisson_pmf(count: Array, rate: Array) -> Array:
    agents = jnp.maximum(count, 0)
    finite, zeros = log_power(rate, agents)
    return jnp.where((count >= 0) & (zeros == 0), jnp.exp(finite - rate - log_factorial(agents)), 0.0)


def _binomial_pmf(count: Array, trials: Array, chance: Array) -> Array:
    within = jnp.clip(count, 0, trials)
    (hits, no_hit), (misses, no_miss) = log_power(chance, within), log_power(1 - chance, trials - within)
    ways = log_factorial(trials) - log_factorial(within) - log_factorial(trials - within)
    return jnp.where((count == within) & (no_hit + no_miss == 0), jnp.exp(ways + hits + misses), 0.0)


def binomial_update(state: Expansion, axis: int, seen: Array, detection: Array, offset: Array, size: int) -> Expansion:
    """Multiply by Binomial(seen; agents, detection), into a box of `size` entries from `offset`.

    Some of those seen are among a term's certain agents and the rest among its Poisson ones. Unlike the paper's
    recursion, this holds at a detection of 1 and a rate of 0, and its mass is the evidence.
    """
    before, after = shifts_of(state, axis)[None], (offset + jnp.arange(size))[:, None]
    certain = before + seen - after
    weights = _binomial_pmf(certain, before, detection) * poisson_pmf(seen - certain, detection * state.rates[axis])
    coefficients = jnp.moveaxis(jnp.tensordot(weights, state.coefficients, (1, axis)), 0, axis)
    return Expansion(coefficients, state.rates.at[axis].multiply(1 - detection), state.offsets.at[axis].set(offset))
