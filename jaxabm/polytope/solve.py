"""Whole-number questions about a polytope, answered by HiGHS."""

from typing import Any

import numpy as np

from jaxabm.errors import InputError, listing
from jaxabm.polytope.constraints import Polytope, build_polytope
from jaxabm.posterior.density import Posterior

LARGEST_SOLVED = 20_000
"""Act counts in a trajectory, beyond which HiGHS would take longer than the sampler's own search."""

# A limit on nodes, unlike one on seconds, gives the same answer on every machine.
_NODES = 2_000
_INFEASIBLE = 2


def _solve(polytope: Polytope, cost: np.ndarray, gap: float = 0.0) -> Any:
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and large problems do without it

    return milp(
        cost,
        constraints=LinearConstraint(polytope.matrix, polytope.low, polytope.high),
        integrality=np.ones(len(cost)),
        bounds=Bounds(0, polytope.ceiling),
        options={"node_limit": _NODES, "mip_rel_gap": gap},
    )


def small_polytope(posterior: Posterior) -> Polytope | None:
    return build_polytope(posterior) if np.prod(posterior.shape) <= LARGEST_SOLVED else None


def nearest_point(polytope: Polytope, target: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """A whole-number point of a 0/1 polytope near a target, with ties broken at random."""
    cost = np.where(target > 0, -1.0, 1.0) + rng.uniform(-0.3, 0.3, len(target))
    point = _solve(polytope, cost, gap=0.2).x
    return None if point is None else np.rint(point).astype(np.int64)


def is_empty(polytope: Polytope) -> bool:
    """True only if HiGHS proves it."""
    return bool(_solve(polytope, np.zeros(len(polytope.cells))).status == _INFEASIBLE)


def is_constant(polytope: Polytope, weights: np.ndarray, value: float) -> bool:
    """Whether HiGHS proves that `weights @ point` equals the value at every whole-number point."""
    for sign in (1, -1):
        result = _solve(polytope, sign * weights.astype(float))
        if result.status != 0 or abs(sign * result.fun - value) > 0.5:
            return False
    return True


def is_single_point(polytope: Polytope) -> bool:
    """Whether HiGHS proves that one trajectory alone meets the constraints."""
    point = _solve(polytope, np.zeros(len(polytope.cells))).x
    if point is None:
        return False
    point = np.rint(point)
    used = np.flatnonzero(point)
    if polytope.ceiling == 1:
        return is_constant(polytope, np.where(point > 0, -1, 1), -len(used))
    return is_constant(polytope, point == 0, 0) and all(
        is_constant(polytope, np.arange(len(point)) == variable, point[variable]) for variable in used
    )


def _conflict(polytope: Polytope, kept: list[int], candidates: list[int]) -> list[int]:
    """A minimal subset of the candidates that is contradictory together with `kept` (Junker's QuickXplain)."""
    if is_empty(polytope.with_observations(kept)):
        return []
    if len(candidates) == 1:
        return candidates
    first, second = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
    from_second = _conflict(polytope, kept + first, second)
    return _conflict(polytope, kept + from_second, first) + from_second


def require_feasible(posterior: Posterior, polytope: Polytope) -> None:
    """Raise an error that names a minimal set of contradictory observations, if no trajectory fits."""
    if not is_empty(polytope):
        return
    rows = _conflict(polytope, [], list(range(len(posterior.observations))))
    if not rows:
        raise InputError(
            f'no trajectory fits: the start and the model cannot obey exclusion = "{posterior.exclusion}", '
            "whatever is observed."
        )
    cause = "this observation contradicts" if len(rows) == 1 else "these observations contradict each other or"
    named = listing(map(posterior.observations.describe, rows), separator="; ")
    raise InputError(f"no trajectory fits: {cause} the model, its start and its exclusion rule: {named}.")
