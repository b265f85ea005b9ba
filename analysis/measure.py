"""Stopwatches and tables that the studies share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

CONFIGS = Path(__file__).resolve().parent.parent / "configs"


class Cost(NamedTuple):
    seconds: float
    first_step_seconds: float
    peak_gigabytes: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def command(*words: Any, cache: Path, cores: int = 2, settings: dict[str, Any] | None = None) -> Cost:
    """Run the jaxabm command as a user would, on so many cores, with compiled code kept in `cache`."""
    overrides = [word for key, value in (settings or {}).items() for word in ("--set", f"{key}={value}")]
    allowed, began, first_step, lines = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter(), None, []
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxabm", *map(str, words), *overrides],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    for line in process.stderr:
        lines.append(line)
        if first_step is None and line.startswith("finding starts"):
            first_step = time.perf_counter() - began
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 3):
        raise RuntimeError("".join(lines))
    return Cost(time.perf_counter() - began, first_step or float("nan"), usage.ru_maxrss * 1024 / 1e9)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row at a time, so that a long study shows its progress."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
    print()
