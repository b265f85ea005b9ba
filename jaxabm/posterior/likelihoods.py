"""How an observed value depends on the number of agents that it looks at.

A likelihood gives its logarithm in two parts, a finite one and a count of violations, so that a kernel can
cross impossible trajectories at a price. The probability is zero unless the second part is.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from jaxabm import limits
from jaxabm.errors import InputError, listing
from jaxabm.model.expression import Formula, Leaf, evaluate, substitute
from jaxabm.model.paths import Condition, Parameters, Path, Run, explore, probability, users_code
from jaxabm.model.support import support
from jaxabm.model.symbols import Quantity, Random
from jaxabm.numerics import Array, log_factorial, log_power
from jaxabm.posterior.priors import resolve


@dataclass(frozen=True)
class Count:
    """Binomial(value; agents, detection)."""

    detection: float | str

    def check(self, value: int) -> None:
        limits.at_most(limits.AGENTS, value, "the count")

    def bounds(self, value: int, known: Mapping[str, float]) -> tuple[int, int] | None:
        """The range of agents that can give a value, or None if no number can."""
        detection = known.get(self.detection) if isinstance(self.detection, str) else self.detection
        if detection == 0 and value > 0:
            return None
        return value, value if detection == 1 else limits.AGENTS

    def log_likelihood(self, agents: Array, value: Array, parameters: Mapping[str, Array], xp: Any) -> Any:
        """For a number of agents within `bounds`."""
        detection = resolve(self.detection, parameters)
        seen, unseeable = log_power(detection, value, xp)
        missed, unmissable = log_power(1 - detection, agents - value, xp)
        ways = log_factorial(agents, xp) - log_factorial(value, xp) - log_factorial(agents - value, xp)
        return ways + seen + missed, unseeable + unmissable

    def sample(self, agents: np.ndarray, parameters: Mapping[str, Array], rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(agents, resolve(self.detection, parameters))


@dataclass(frozen=True)
class Program:
    """A traced observation program, `observe(n, random, p)`, which returns a whole number."""

    paths: tuple[Path, ...]

    @cached_property
    def outcomes(self) -> list[int]:
        return sorted({path.outcome for path in self.paths})

    @cached_property
    def _formulas(self) -> tuple[Formula, ...]:
        return tuple(probability(self.paths, outcome) for outcome in self.outcomes)

    def _probabilities(self, agents: Array, parameters: Mapping[str, Array], xp: Any) -> list[Array]:
        def read(leaf: Leaf) -> Array:
            return agents.astype(float) if leaf[0] == "count" else parameters[leaf[1]]

        return evaluate(self._formulas, read, xp)

    def check(self, value: int) -> None:
        if value not in self.outcomes:
            raise InputError(f"the value {value} is not one that this kind can give: {listing(self.outcomes)}.")

    def bounds(self, value: int, known: Mapping[str, float]) -> tuple[int, int] | None:
        hull = support(self.paths, value, known)
        if hull is None:
            return None
        _, low, high = hull[0] if hull else ((), 0, limits.AGENTS)
        return int(max(low, 0)), int(min(high, limits.AGENTS))

    def log_likelihood(self, agents: Array, value: Array, parameters: Mapping[str, Array], xp: Any) -> Any:
        chances = self._probabilities(agents, parameters, xp)
        chance = sum(xp.where(value == outcome, chance, 0.0) for outcome, chance in zip(self.outcomes, chances))
        return log_power(chance, xp.ones_like(agents), xp)

    def sample(self, agents: np.ndarray, parameters: Mapping[str, Array], rng: np.random.Generator) -> np.ndarray:
        chances = [np.broadcast_to(chance, agents.shape) for chance in self._probabilities(agents, parameters, np)]
        cumulative = np.cumsum(chances, 0)
        return np.array(self.outcomes)[(cumulative <= rng.random(agents.shape) * cumulative[-1]).sum(0)]


Likelihood = Count | Program


def presence(agents: Any, random: Any, p: Any) -> bool:
    """The footprints of Tang (2021), Algorithm 2."""
    return bool(agents > 0 and random() < p.detection)


def trace_observation(observe: Callable[..., Any], parameters: Mapping[str, Any], detection: float | str) -> Program:
    """Trace an observation program, which sees the parameters and its block's `p.detection`."""

    def replay(run: Run) -> int:
        value = observe(Quantity(run, ("count", 0)), Random(run), Parameters(run, {**parameters, "detection": 0}, {}))
        if not isinstance(value, Integral | np.bool_) or int(value) < 0:
            raise InputError("an observation program must return True, False or a fixed whole number, at least 0.")
        return int(value)

    def with_detection(formula: Formula) -> Formula:
        setting = ("parameter", detection) if isinstance(detection, str) else float(detection)
        return substitute(formula, lambda leaf: setting if leaf == ("parameter", "detection") else leaf)

    with users_code() as watch:
        watch.now(observe, "an observation")
        paths = explore(replay)
    return Program(
        tuple(
            Path(
                tuple(Condition(with_detection(left), with_detection(right), holds) for left, right, holds in tests),
                with_detection(chance),
                outcome,
            )
            for tests, chance, outcome in paths
        )
    )
