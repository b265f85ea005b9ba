"""ArviZ diagnostics of draws [quantity, chain, draw], and the rules that turn them into a verdict."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # its submodules load when first used

from jaxabm.ensemble.chains import superchains
from jaxabm.errors import listing

LEAST_DRAWS = 8
DEFAULT_ESS = 400
LEAST_ESS_PER_CHAIN = 15
"""Chains that stay apart for good cap ArviZ's ESS per chain, so this catches them where R-hat is blunt."""
_FALSE_ALARMS = 1e-3


@dataclass
class Verdict:
    """Whether the draws can be trusted. `problems` is empty exactly when they can."""

    headline: str
    problems: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"- {line}" for line in (*self.problems, *self.advice, *self.notes))])


def varies(draws: np.ndarray) -> np.ndarray:
    return draws.min((1, 2)) < draws.max((1, 2))


def statistic(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """One of ArviZ's statistics for each quantity. A constant gets NaN, where ArviZ would give a perfect ESS."""
    from arviz_stats.base import array_stats  # slow to import, and not needed before the first step

    values = np.full(len(draws), np.nan)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for quantity in np.flatnonzero(varies(draws)) if draws.shape[2] >= 4 else ():
            values[quantity] = getattr(array_stats, name)(draws[quantity].astype(float), **options)
    return values


def _rank_rhat(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """The larger of the bulk and folded R-hat. A quantity with two values may fold to a constant, which is no fault."""
    return np.fmax(*(statistic(name, draws, method=method, **options) for method in ("z_scale", "folded")))


def _drift(draws: np.ndarray) -> np.ndarray:
    """Student's t, across chains, of the first quarter against the rest: it finds a bias that all chains share."""
    chains, early = draws.shape[1], max(draws.shape[2] // 4, 1)
    if chains < 4 or draws.shape[2] < 4:
        return np.zeros(len(draws))
    gaps = draws[..., :early].mean(-1) - draws[..., early:].mean(-1)
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(gaps.mean(-1)) / gaps.std(-1, ddof=1) * np.sqrt(chains))


def drifts(draws: np.ndarray) -> np.ndarray:
    """[quantity]: whether it is still moving away from its start."""
    return _drift(draws) > -scipy.special.stdtrit(max(draws.shape[1] - 1, 1), _FALSE_ALARMS / 2 / len(draws))


def diagnose(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that a verdict rests on."""
    # ArviZ needs two chains for R-hat; the halves of one will do.
    halves = draws if draws.shape[1] > 1 else draws[..., : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1)
    return {
        "ess_mean": statistic("ess", draws, method="mean"),
        "ess_bulk": statistic("ess", draws, method="bulk"),
        "r_hat": _rank_rhat("rhat", halves),
        "r_hat_nested": _rank_rhat("rhat_nested", halves, superchain_ids=superchains(halves.shape[1])),
    }


def needed_ess(target: float | None, chains: int) -> float:
    return max(target or DEFAULT_ESS, LEAST_ESS_PER_CHAIN * chains)


def rhat_limit(chains: int) -> float:
    """R-hat exceeds 1 by about 1 / (ESS per chain) even for perfect chains, so many short ones get more room."""
    return float(np.clip(1 + 0.0025 * chains, 1.01, 1.05))


def _nested_limit(ess: np.ndarray, chains: int) -> np.ndarray:
    """1.01, or what chance alone could give at this ESS if that is more."""
    groups = 2 * (superchains(max(chains, 2))[-1] + 1)
    spread = scipy.special.chdtri(groups - 1, _FALSE_ALARMS / len(ess)) / (groups - 1)
    return np.clip(np.sqrt(1 + spread * groups / ess), 1.01, rhat_limit(chains))


def find_problems(
    draws: np.ndarray, table: dict[str, np.ndarray], names: Sequence[str], target: float | None
) -> list[str]:
    """What is wrong with the quantities that vary. An undefined diagnostic counts as a bad one."""
    chains, varying = draws.shape[1], varies(draws)
    if draws.shape[2] < LEAST_DRAWS:
        return [f"Each chain has {draws.shape[2]} draws, too few to judge."]
    ess, needed = np.minimum(table["ess_mean"], table["ess_bulk"]), needed_ess(target, chains)
    problems = []

    def report(good: np.ndarray, badness: np.ndarray, wording: str) -> None:
        if (bad := np.flatnonzero(varying & ~good)).size:
            worst = bad[np.nan_to_num(badness[bad], nan=np.inf).argmax()]
            others = f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
            problems.append(wording.format(names[worst] + others, abs(badness[worst])))

    report(ess >= needed, -ess, f"Too few effective samples: {{}} has {{:,.0f}}, and {needed:,.0f} are needed.")
    limit = rhat_limit(chains)
    report(table["r_hat"] <= limit, table["r_hat"], f"The chains disagree on {{}}: R-hat is {{:.3f}}, above {limit:g}.")
    nested = table["r_hat_nested"]
    report(
        nested <= _nested_limit(ess, chains), nested, "Chains remember where they began on {}: nested R-hat is {:.3f}."
    )
    report(~drifts(draws), _drift(draws), "The chains are still drifting on {}, by {:.1f} standard errors.")
    return problems


def never_moved(moves: np.ndarray) -> list[str]:
    """A problem if any chain's count of moves is zero."""
    stuck = np.flatnonzero(moves == 0)
    return [f"{len(stuck)} of {len(moves)} chains never moved (chain {listing(stuck, 5)})."] if len(stuck) else []
