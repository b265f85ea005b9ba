"""From the first states to enough draws: search, warm-up, sampling.

The run is a state machine whose every transition depends on the draws alone, never on a clock. It can therefore
be stored after any chunk, and goes on exactly as if it had not stopped.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from scipy import sparse

from jaxabm.ensemble import diagnostics
from jaxabm.ensemble.chains import UNLIMITED, Ensemble
from jaxabm.ensemble.draws import Draws
from jaxabm.errors import InputError, listing
from jaxabm.numerics import Array

SEARCH, BURN, WINDOW, SAMPLE = "finding starts", "warming up", "choosing the thinning", "sampling"

_ROUND_GROWTH = 1.05
_PATIENT_ROUNDS = 30
_MOSTLY_FOUND, _RESTING_PACE = 0.8, 16
_DRAWS_PER_EFFECTIVE_IN_WINDOW = 6
_THIN_AFTER_WINDOW = 2.5
_FAR_TOO_SHORT = 2.5
_STALL_FACTOR, _MOST_STALLS = 50, 100
_RARE_SHARE = 0.02
_STILL_ROUNDS = 20


@dataclass(frozen=True)
class Plan:
    """Either `target_ess` or `draws` ends the run. A warm-up or thinning of None is chosen automatically."""

    target_ess: float | None = None
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None


@dataclass
class Progress:
    phase: str = SEARCH
    in_flight: bool = False
    """Quotas are set, and chunks run until they are spent."""
    tunings: int = 0
    burnt: int = 0
    thin: int = 1
    leg: int = 0
    """With unknown parameters a draw is several legs, each followed by an update of them."""
    stalls: int = 0
    least_distance: float = 1e18
    rounds_since_closer: int = 0
    steps_since_closer: int = 0
    resting: list[int] = field(default_factory=list)
    """Chains that have a start, and idle while the last few look for theirs."""
    marks: dict[str, list[int]] = field(default_factory=dict)
    """Each chain's counters where the present stretch began."""
    next_check: int = 0
    ess: float = 0.0
    target_met: float = 0.0
    sampling_seconds: float = 0.0
    cut_short: bool = False
    borrowed_starts: int = 0


class Schedule:
    """Call `work` until `finished`."""

    def __init__(
        self,
        ensemble: Ensemble,
        records: sparse.csr_array,
        names: Sequence[str],
        plan: Plan,
        is_determined: Callable[[], bool] = lambda: False,
    ) -> None:
        """`names` are the quantities'. `is_determined` proves, if it can, that only one trajectory is possible."""
        self.ensemble, self.records, self.plan = ensemble, records, plan
        self.names = [*names, "the checksum of the whole trajectory"]
        self.is_determined = is_determined
        self.progress, self.draws = Progress(), Draws(ensemble.posterior, records)
        self.on_draw: Callable[[int], None] = lambda number: None

    @property
    def sampled(self) -> int:
        return len(self.draws) if self.progress.phase == SAMPLE else 0

    @property
    def finished(self) -> bool:
        if self.progress.phase != SAMPLE:
            return False
        if self.progress.cut_short:
            return len(self.draws) >= diagnostics.LEAST_DRAWS
        if self.plan.draws is not None:
            return len(self.draws) >= self.plan.draws
        return self.progress.target_met >= diagnostics.needed_ess(self.plan.target_ess, self.ensemble.size)

    def work(self) -> None:
        """One chunk, and whatever follows from it."""
        progress, began, sampling = self.progress, time.perf_counter(), self.progress.phase == SAMPLE
        if not progress.in_flight:
            self.ensemble.set_quota(*self._quota())
        progress.in_flight = not self.ensemble.advance()
        if not progress.in_flight:
            {SEARCH: self._after_search, BURN: self._after_burn}.get(progress.phase, self._after_leg)()
        if sampling:
            progress.sampling_seconds += time.perf_counter() - began

    def cut_short(self) -> None:
        """Out of time with no draws to show: take a few at once, so that the report can say how bad things are."""
        progress = self.progress
        progress.thin, progress.cut_short, progress.in_flight = max(1, progress.thin // 8), True, False
        self._begin(SAMPLE)

    def take_up(self, progress: Progress) -> None:
        """Go on from stored progress. A warm-up that was cut short is finished first."""
        self.progress = progress
        if progress.cut_short:
            progress.cut_short = progress.in_flight = False
            self._begin(WINDOW)

    def since_mark(self, counter: str) -> np.ndarray:
        return getattr(self.ensemble.clock(), counter) - np.array(self.progress.marks.get(counter, 0))

    def _mark(self) -> None:
        clock = self.ensemble.clock()
        self.progress.marks = {counter: getattr(clock, counter).tolist() for counter in ("step", "valid", "moves")}

    def _begin(self, phase: str) -> None:
        progress = self.progress
        progress.phase, progress.leg, progress.sampling_seconds = phase, 0, 0.0
        progress.next_check = 2 * diagnostics.LEAST_ESS_PER_CHAIN
        self.draws = Draws(self.ensemble.posterior, self.records)
        self._mark()
        if phase == SAMPLE:
            self.ensemble.forget_tallies()

    def _tune(self) -> None:
        self.ensemble.tune(self.progress.tunings)
        self.progress.tunings += 1

    def _round_steps(self) -> int:
        steps = int(self.ensemble.kernel.round_steps * _ROUND_GROWTH ** min(self.progress.tunings, 200))
        return min(steps, (self.plan.warmup or 0) - self.progress.burnt) if self.progress.phase == BURN else steps

    def _legs(self) -> int:
        return math.ceil(self.progress.thin / self.ensemble.kernel.parameter_span) if len(self.ensemble.scales) else 1

    def _resting(self) -> np.ndarray:
        return np.isin(np.arange(self.ensemble.size), self.progress.resting)

    def _quota(self) -> tuple[Array, Array]:
        progress, legs = self.progress, self._legs()
        if progress.phase == SEARCH:
            return UNLIMITED, np.where(self._resting(), -(-self._round_steps() // _RESTING_PACE), self._round_steps())
        if progress.phase == BURN:
            return UNLIMITED, self._round_steps()
        valid = progress.thin // legs + (progress.leg < progress.thin % legs)
        stall = _STALL_FACTOR * (_STALL_FACTOR + progress.stalls) * valid + _STALL_FACTOR * self._round_steps()
        return valid, min(stall, UNLIMITED) if progress.phase == WINDOW else UNLIMITED

    def _after_search(self) -> None:
        progress, kernel = self.progress, self.ensemble.kernel
        found, distances = (self.since_mark("valid") > 0) | self._resting(), self.ensemble.distances()
        closer = distances.sum() < progress.least_distance
        progress.least_distance = min(progress.least_distance, float(distances.sum()))
        progress.rounds_since_closer = 0 if closer else progress.rounds_since_closer + 1
        progress.steps_since_closer = 0 if closer else progress.steps_since_closer + self._round_steps()
        self.ensemble.update_parameters()
        self._tune()
        settled = progress.tunings >= kernel.settling_rounds
        progress.resting = np.flatnonzero(found).tolist() if settled and found.mean() >= _MOSTLY_FOUND else []
        if settled and found.all():
            valid_share = np.mean(self.since_mark("valid") / self.since_mark("step"))
            progress.thin = max(1, int(valid_share * self._round_steps()) // 32)
            self._begin(BURN) if self.plan.warmup else self._after_warm_up()
        elif progress.rounds_since_closer >= _PATIENT_ROUNDS and progress.steps_since_closer >= kernel.patience:
            self._borrow_starts(found)
        else:
            self._mark()

    def _borrow_starts(self, found: np.ndarray) -> None:
        if not found.any() or self.progress.borrowed_starts:
            raise InputError(self._why_no_start(found))
        chains = self.ensemble.dump()
        lenders = np.where(found, np.arange(len(found)), np.resize(np.flatnonzero(found), len(found)))
        copies = jax.tree.map(lambda leaf: leaf[lenders], chains)
        self.ensemble.load(copies._replace(number=chains.number, clock=chains.clock))
        self.progress.borrowed_starts, self.progress.resting = int((~found).sum()), []
        self.progress.rounds_since_closer = self.progress.steps_since_closer = 0

    def _why_no_start(self, found: np.ndarray) -> str:
        posterior, lost = self.ensemble.posterior, ~found
        occupancy = self.ensemble.occupancy()[lost].reshape(lost.sum(), -1)
        named = posterior.parameters.named(self.ensemble.parameters()[lost, None])
        agents = (posterior.observation_matrix @ occupancy.T).T
        violating = (posterior.observations.log_likelihood(agents, named, np)[1] > 0).sum(0)
        rows = [row for row in np.argsort(-violating, kind="stable") if violating[row] >= max(1, violating.max() / 4)]
        message = f"{lost.sum()} of {len(found)} chains found no trajectory that fits. "
        if rows:
            named_rows = listing(map(posterior.observations.describe, rows), most=8, separator="; ")
            return message + f"The observations most often still violated: {named_rows}."
        return message + "They meet the observations only by impossible acts or by breaking the exclusion rule."

    def _after_burn(self) -> None:
        self.progress.burnt += self._round_steps()
        self.ensemble.update_parameters()
        self._tune()
        if self.progress.burnt >= (self.plan.warmup or 0):
            self._after_warm_up()

    def _after_warm_up(self) -> None:
        if self.plan.warmup is None or self.plan.thin is None:
            self._begin(WINDOW)
        else:
            self.progress.thin = self.plan.thin
            self._begin(SAMPLE)

    def _after_leg(self) -> None:
        progress, clock = self.progress, self.ensemble.clock()
        if (stalled := clock.valid_left > 0).any():
            progress.stalls += 1
            if progress.stalls > _MOST_STALLS:
                raise InputError(self._why_no_start(~stalled))
            self._tune()
            return
        self.ensemble.stir(self._quota()[0])
        self.ensemble.update_parameters()
        progress.leg = (progress.leg + 1) % self._legs()
        if progress.leg:
            return
        counters = {name: getattr(clock, name) - np.array(progress.marks[name]) for name in progress.marks}
        self.draws.add(self.ensemble.occupancy(), self.ensemble.parameters(), **counters)
        if progress.phase == WINDOW:
            self._after_window_draw()
        else:
            self.on_draw(len(self.draws) - 1)
            if self.plan.draws is None and len(self.draws) >= progress.next_check:
                self._check()

    def window_draws(self) -> int:
        return 4 * max(8, 128 // self.ensemble.size)

    def _hopelessly_still(self) -> bool:
        waited = self.progress.thin > _STILL_ROUNDS * self.ensemble.kernel.round_steps
        return not self.since_mark("moves").any() and (waited or self.is_determined())

    def _after_window_draw(self) -> None:
        """Lengthen the window until it holds several autocorrelation times: it is then warm-up enough, too."""
        progress, full = self.progress, self.window_draws()
        quarters, rest = divmod(len(self.draws), full // 4)
        if rest:
            return
        shortfall = self._window_shortfall() if quarters >= 3 else np.inf
        if shortfall <= 1:
            thin = progress.thin * quarters / 4 * _THIN_AFTER_WINDOW * max(shortfall, 0.4)
            progress.thin = self.plan.thin or math.ceil(thin)
            self._begin(SAMPLE)
            return
        self._tune()
        if quarters >= 4 and shortfall >= _FAR_TOO_SHORT:
            progress.thin = math.ceil(progress.thin * min(shortfall**1.3, 4))
            self._begin(WINDOW)
        elif quarters >= 4:
            progress.thin *= 2
            self.draws.main.halve()

    def _window_shortfall(self) -> float:
        """The effective samples that a window needs, over those it has."""
        draws = self.draws.quantities()
        common = (draws != np.median(draws, (1, 2), keepdims=True)).mean((1, 2)) >= _RARE_SHARE
        ess = np.fmin.reduce(diagnostics.statistic("ess", draws[common], method="mean"), initial=np.inf)
        shortfall = self.ensemble.size * self.window_draws() / _DRAWS_PER_EFFECTIVE_IN_WINDOW / ess
        frozen = (self.since_mark("moves") == 0).any() and not self._hopelessly_still()
        return max(shortfall, _FAR_TOO_SHORT) if frozen else shortfall

    def _check(self) -> None:
        """Stop if the draws are good. Otherwise predict when to look again, as looking takes time."""
        progress, draws = self.progress, self.draws.quantities()
        needed = diagnostics.needed_ess(self.plan.target_ess, self.ensemble.size)
        ess = np.fmin.reduce(diagnostics.statistic("ess", draws, method="mean"), initial=np.inf)
        progress.ess = float(min(ess, draws[0].size))
        progress.next_check = math.ceil(len(self.draws) * np.clip(1.03 * needed / ess, 1.15, 2))
        if diagnostics.drifts(draws).any():
            progress.thin = self.plan.thin or 2 * progress.thin
            self._begin(SAMPLE)
        elif ess >= needed and (self.since_mark("moves").all() or self._hopelessly_still()):
            problems = diagnostics.find_problems(draws, diagnostics.diagnose(draws), self.names, needed)
            progress.target_met = 0.0 if problems else needed
