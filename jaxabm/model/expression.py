"""Formulas over counts and parameters, as nested tuples that can be hashed, stored and evaluated.

A formula is a float, a leaf such as ("count", slot) or ("parameter", name), or (operation, *formulas).
The leaf ("others", slot) is a count that includes the acting agent, who is left out.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from jaxabm.numerics import Array

Formula: TypeAlias = Any
Leaf: TypeAlias = tuple[str, Any]

COUNT_KINDS = ("count", "others")
_LEAF_KINDS = (*COUNT_KINDS, "parameter", "constant")

_OPERATIONS: dict[str, Callable[..., Array]] = {
    "add": lambda xp, a, b: a + b,
    "subtract": lambda xp, a, b: a - b,
    "multiply": lambda xp, a, b: a * b,
    # A share of nobody is zero.
    "divide": lambda xp, a, b: xp.where(b == 0, 0.0, a / xp.where(b == 0, 1.0, b)),
    "power": lambda xp, a, b: xp.power(a, b),
    "exp": lambda xp, a: xp.exp(a),
    "log": lambda xp, a: xp.log(a),
    "tanh": lambda xp, a: xp.tanh(a),
    "minimum": lambda xp, a, b: xp.minimum(a, b),
    "maximum": lambda xp, a, b: xp.maximum(a, b),
    "less": lambda xp, a, b: xp.where(a < b, 1.0, 0.0),
    # As in `random() < nan`, an undefined threshold is never met.
    "chance": lambda xp, a: xp.where(a > 0, xp.where(a > 1, 1.0, a), 0.0),
}


def is_number(formula: Formula) -> bool:
    return isinstance(formula, float)


def is_leaf(formula: Formula) -> bool:
    return not is_number(formula) and formula[0] in _LEAF_KINDS


def apply(operation: str, *operands: Formula) -> Formula:
    """Build a formula, folding numbers and identities so that a probability that vanishes becomes 0.0."""
    first, last = operands[0], operands[-1]
    if is_number(first) and is_number(last):
        with np.errstate(all="ignore"):
            return float(_OPERATIONS[operation](np, *operands))
    if (operation == "multiply" and 0.0 in operands) or (operation == "divide" and first == 0.0):
        return 0.0
    if (operation, last) in (("add", 0.0), ("subtract", 0.0), ("multiply", 1.0), ("divide", 1.0)):
        return first
    if (operation, first) in (("add", 0.0), ("multiply", 1.0)):
        return last
    if operation == "power" and last == 0.0:
        return 1.0
    if operation == "subtract" and first == last:
        return 0.0
    return (operation, *operands)


def substitute(formula: Formula, replace: Callable[[Leaf], Formula]) -> Formula:
    """Replace every leaf, and simplify."""
    if is_number(formula):
        return formula
    if is_leaf(formula):
        return replace(formula)
    return apply(formula[0], *(substitute(operand, replace) for operand in formula[1:]))


def leaves(formula: Formula) -> Iterator[Leaf]:
    if is_leaf(formula):
        yield formula
    elif not is_number(formula):
        for operand in formula[1:]:
            yield from leaves(operand)


def lift_numbers(formula: Formula, numbers: list[float]) -> Formula:
    """Move a formula's numbers into a list, so that formulas differing only in numbers become equal."""
    if is_number(formula):
        numbers.append(formula)
        return ("constant", len(numbers) - 1)
    if is_leaf(formula):
        return formula
    return (formula[0], *(lift_numbers(operand, numbers) for operand in formula[1:]))


def evaluate(formulas: tuple[Formula, ...], read: Callable[[Leaf], Array], xp: Any) -> list[Array]:
    """Values of formulas in NumPy or JAX (`xp`), computing shared parts once."""
    known: dict[Formula, Array] = {}

    def value(formula: Formula) -> Array:
        if is_number(formula):
            return formula
        if formula not in known:
            if not is_leaf(formula):
                known[formula] = _OPERATIONS[formula[0]](xp, *map(value, formula[1:]))
            elif formula[0] == "others":
                known[formula] = xp.maximum(read(("count", formula[1])) - 1.0, 0.0)
            else:
                known[formula] = read(formula)
        return known[formula]

    with np.errstate(all="ignore"):
        return [value(formula) for formula in formulas]


def affine(formula: Formula) -> tuple[dict[Leaf, float], float] | None:
    """Coefficients of the counts and the constant term, or None if the formula is not linear in counts alone."""
    if is_number(formula):
        return {}, formula
    if formula[0] in COUNT_KINDS:
        return {formula: 1.0}, 0.0
    if formula[0] not in ("add", "subtract", "multiply", "divide"):
        return None
    operation, left, right = formula[0], affine(formula[1]), affine(formula[2])
    if left is None or right is None:
        return None
    if operation in ("add", "subtract"):
        sign = 1.0 if operation == "add" else -1.0
        terms = {leaf: left[0].get(leaf, 0.0) + sign * right[0].get(leaf, 0.0) for leaf in left[0] | right[0]}
        return {leaf: weight for leaf, weight in terms.items() if weight}, left[1] + sign * right[1]
    if operation == "multiply" and not left[0]:
        left, right = right, left
    if right[0] or not right[1]:
        return None
    scale = right[1] if operation == "multiply" else 1 / right[1]
    return {leaf: weight * scale for leaf, weight in left[0].items()}, left[1] * scale


def from_json(stored: Any) -> Formula:
    """Undo JSON's turning of tuples into lists."""
    return tuple(from_json(part) for part in stored) if isinstance(stored, list) else stored
