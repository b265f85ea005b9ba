"""The table of recorded quantities, and the verdict on them."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxabm.ensemble import diagnostics
from jaxabm.ensemble.diagnostics import Verdict
from jaxabm.ensemble.schedule import Schedule
from jaxabm.errors import listing

INTERVAL = (0.05, 0.95)
VARIES, FIXED, CONSTANT = "varies", "fixed by the constraints", "never varied"


def summarise(draws: np.ndarray, is_fixed: Callable[[int, float], bool]) -> dict[str, np.ndarray]:
    """Columns for draws [quantity, chain, draw]. `is_fixed(quantity, value)` tries to prove a constant."""
    flat, varying = draws.reshape(len(draws), -1), diagnostics.varies(draws)
    low, high = np.quantile(flat, INTERVAL, axis=1)
    status = [VARIES if moves else FIXED if is_fixed(n, flat[n, 0]) else CONSTANT for n, moves in enumerate(varying)]
    return {
        "mean": flat.mean(1),
        "sd": flat.std(1, ddof=min(1, flat.shape[1] - 1)),
        "q05": low,
        "q95": high,
        "mcse_mean": diagnostics.statistic("mcse", draws, method="mean"),
        **diagnostics.diagnose(draws),
        "ess_tail": diagnostics.statistic("ess", draws, method="tail", prob=INTERVAL),
        "status": np.array(status, object),
    }


def _advice(schedule: Schedule, table: dict[str, np.ndarray], stuck: bool) -> list[str]:
    if schedule.plan.draws is None:
        remedy = "Run again with --resume to go on from here; raise sampler.max_seconds if needed."
    else:
        remedy = "Raise sampler.draws and add --resume, or set sampler.target_ess instead."
    advice = [f"Do not use these results yet. {remedy}"]
    if stuck or np.fmax.reduce(table["r_hat"], initial=1) > 1.5:
        other = 'Try sampler.kernel = "worm". ' if schedule.ensemble.kernel.name == "pivot" else ""
        advice.append(
            f"The chains mix very slowly. {other}If warmup and thin are set, raise them or leave them out. A detection "
            "probability just below 1 can free chains that exact counts hold apart."
        )
    return advice


def judge(schedule: Schedule, draws: np.ndarray, table: dict[str, np.ndarray], names: Sequence[str]) -> Verdict:
    progress, ensemble, moves = schedule.progress, schedule.ensemble, schedule.since_mark("moves")
    determined = not moves.any() and schedule.is_determined()
    if determined and not len(ensemble.scales):
        return Verdict("Determined: only one trajectory fits the model and the data, so there is nothing to sample.")
    stuck = [] if determined else diagnostics.never_moved(moves)
    problems = stuck + diagnostics.find_problems(draws, table, names, schedule.plan.target_ess)
    problems += ensemble.kernel.faults(ensemble.tallies())
    if progress.cut_short:
        problems.insert(0, "Time ran out during warm-up.")
    notes = []
    if unproven := [name for name, status in zip(names[:-1], table["status"]) if status == CONSTANT]:
        notes.append(f"Never varied, though not proved fixed; other values may be rare: {listing(unproven, 5)}.")
    if progress.borrowed_starts:
        notes.append(
            f"{progress.borrowed_starts} chains found no start and copied another's, so they began less far apart."
        )
    if problems:
        return Verdict(
            "Not converged: these draws may not represent the posterior.",
            problems,
            _advice(schedule, table, bool(stuck)),
            notes,
        )
    ess = np.fmin.reduce(np.minimum(table["ess_mean"], table["ess_bulk"]), initial=draws[0].size)
    agreement = f"{ensemble.size} chains agree" if ensemble.size > 1 else "the halves of the one chain agree"
    return Verdict(
        f"Converged: {agreement}, and every quantity that varies has at least {ess:,.0f} effective samples.",
        notes=notes,
    )
