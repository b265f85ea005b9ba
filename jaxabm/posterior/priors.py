"""Priors on parameters, and the unbounded scale on which samplers and optimisers move."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabm.errors import InputError, not_one_of
from jaxabm.model.definition import RANGES
from jaxabm.numerics import Array

FAMILIES = {
    "uniform": ("low", "high"),
    "log_uniform": ("low", "high"),
    "beta": ("alpha", "beta"),
    "gamma": ("shape", "rate"),
    "log_normal": ("mu", "sigma"),
}


@dataclass(frozen=True)
class Prior:
    """A family and its two numbers, in the order of FAMILIES."""

    family: str
    first: float
    second: float

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Prior":
        family = table.get("prior")
        if not isinstance(family, str) or family not in FAMILIES:
            raise InputError(not_one_of("prior", family, FAMILIES))
        keys = FAMILIES[family]
        if table.keys() != {"prior", *keys}:
            raise InputError(f"a {family} prior takes exactly the keys {keys[0]} and {keys[1]}.")
        for key in keys:
            value = table[key]
            if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
                raise InputError(f"the prior's {key} must be a finite number, not {value!r}.")
            if value <= 0 and family != "uniform" and key != "mu":
                raise InputError(f"a {family} prior needs {key} above 0, not {value}.")
        if keys[0] == "low" and table["low"] >= table["high"]:
            raise InputError("the prior's low must be below its high.")
        return cls(family, float(table[keys[0]]), float(table[keys[1]]))

    @property
    def bounds(self) -> tuple[float, float]:
        if self.family in ("uniform", "log_uniform"):
            return self.first, self.second
        return (0.0, 1.0) if self.family == "beta" else (0.0, math.inf)

    def distribution(self) -> Any:
        """The same prior as a SciPy distribution."""
        from scipy import stats  # slow to import, and most runs have no prior

        first, second = self.first, self.second
        return {
            "uniform": lambda: stats.uniform(first, second - first),
            "log_uniform": lambda: stats.loguniform(first, second),
            "beta": lambda: stats.beta(first, second),
            "gamma": lambda: stats.gamma(first, scale=1 / second),
            "log_normal": lambda: stats.lognorm(second, scale=math.exp(first)),
        }[self.family]()

    def value(self, free: Array) -> Array:
        """The parameter at a point of the unbounded scale."""
        low, high = self.bounds
        if self.family == "log_uniform":
            return low * (high / low) ** jax.nn.sigmoid(free)
        return low + (high - low) * jax.nn.sigmoid(free) if math.isfinite(high) else jnp.exp(free)

    def free(self, value: Array) -> Array:
        """The inverse of `value`, in NumPy."""
        low, high = self.bounds
        if not math.isfinite(high):
            return np.log(np.maximum(value, 1e-300))
        logarithmic = self.family == "log_uniform"
        share = np.log(value / low) / np.log(high / low) if logarithmic else (value - low) / (high - low)
        share = np.clip(share, 1e-12, 1 - 1e-12)
        return np.log(share) - np.log1p(-share)

    def log_density(self, free: Array) -> Array:
        """Up to a constant, on the unbounded scale: the change of variable is included."""
        if self.family == "gamma":
            return self.first * free - self.second * jnp.exp(free)
        if self.family == "log_normal":
            return -0.5 * ((free - self.first) / self.second) ** 2
        alpha, beta = (self.first, self.second) if self.family == "beta" else (1.0, 1.0)
        return alpha * jax.nn.log_sigmoid(free) + beta * jax.nn.log_sigmoid(-free)


@dataclass(frozen=True)
class Parameters:
    """Every parameter, known or not. Chains carry them as one vector in the order of `names`."""

    settings: Mapping[str, float | Prior]
    kinds: Mapping[str, str]

    def __post_init__(self) -> None:
        for name in self.settings.keys() - self.kinds.keys():
            raise InputError("[parameters]: " + not_one_of("parameter", name, self.kinds))
        for name, kind in self.kinds.items():
            if name not in self.settings:
                raise InputError(f'[parameters]: "{name}" needs a number or a prior.')
            setting, (least, most) = self.settings[name], RANGES[kind]
            low, high = setting.bounds if isinstance(setting, Prior) else (setting, setting)
            if not least <= low <= high <= most or not math.isfinite(low):
                given = f"its {setting.family} prior covers {low:g}..{high:g}" if isinstance(setting, Prior) else ""
                given = given or f"it is {setting:g}"
                raise InputError(f"parameters.{name} is a {kind} and must lie in {least:g}..{most:g}, but {given}.")

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.kinds)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {name: prior for name in self.names if isinstance(prior := self.settings[name], Prior)}

    @cached_property
    def known(self) -> dict[str, float]:
        return {name: value for name in self.names if not isinstance(value := self.settings[name], Prior)}

    def named(self, vector: Array) -> dict[str, Array]:
        return {name: vector[..., place] for place, name in enumerate(self.names)}

    def at_quantiles(self, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole vectors, and the unknowns on their unbounded scale, at quantiles [..., unknown] of the priors."""
        vector = np.zeros((*quantiles.shape[:-1], len(self.names)))
        vector[...] = [self.known.get(name, 0.0) for name in self.names]
        free = np.zeros(quantiles.shape)
        for place, (name, prior) in enumerate(self.priors.items()):
            vector[..., self.names.index(name)] = value = prior.distribution().ppf(quantiles[..., place])
            free[..., place] = prior.free(value)
        return vector, free

    def with_free(self, vector: Array, free: Array) -> Array:
        """A vector with its unknowns set from their unbounded scale."""
        for place, (name, prior) in enumerate(self.priors.items()):
            vector = jnp.asarray(vector).at[..., self.names.index(name)].set(prior.value(free[..., place]))
        return vector

    def log_prior(self, free: Array) -> Array:
        return sum(prior.log_density(free[..., place]) for place, prior in enumerate(self.priors.values()))


def resolve(setting: float | str, parameters: Mapping[str, Array]) -> Array:
    """A config value that is a number or a parameter's name."""
    return parameters[setting] if isinstance(setting, str) else setting
