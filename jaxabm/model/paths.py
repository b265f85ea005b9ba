"""Enumerate every path through a program by replaying it with each comparison decided both ways.

This is abstract interpretation made exact: a path is a list of conditions on counts, the probability of its
random choices, and what the program returned.
"""

import ctypes
import math
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, reduce
from pathlib import Path as FilePath
from typing import Any, NamedTuple

from jaxabm import limits
from jaxabm.errors import InputError, not_one_of
from jaxabm.model.expression import Formula, Leaf, affine, apply, is_number
from jaxabm.model.symbols import Quantity

Direction = tuple[tuple[Leaf, int], ...]
"""A sum of counts with whole coefficients."""


class Condition(NamedTuple):
    left: Formula
    right: Formula
    holds: bool
    """Whether left < right on this path."""


class Path(NamedTuple):
    conditions: tuple[Condition, ...]
    chance: Formula
    outcome: Any


@lru_cache(maxsize=4096)
def linear_bound(condition: Condition) -> tuple[Direction, float, float] | None:
    """A condition as low <= direction . counts <= high, or None where it is not exactly linear."""
    difference = affine(apply("subtract", condition.left, condition.right))
    if difference is None or not difference[0] or not math.isfinite(difference[1]):
        return None
    # Only binary fractions are exact: a rounded coefficient could cut off a count that the program admits.
    terms, constant = sorted((leaf, 1024 * weight) for leaf, weight in difference[0].items()), 1024 * difference[1]
    if any(weight != round(weight) for _, weight in terms):
        return None
    scale = int(math.copysign(math.gcd(*(round(weight) for _, weight in terms)), terms[0][1]))
    direction = tuple((leaf, round(weight) // scale) for leaf, weight in terms)
    edge = -constant / scale
    last_below = math.ceil(edge) - 1 if scale > 0 else math.floor(edge)
    if condition.holds == (scale > 0):
        return direction, -math.inf, last_below
    return direction, last_below + 1, math.inf


@lru_cache(maxsize=4096)
def _chance_between(lows: tuple[Formula, ...], highs: tuple[Formula, ...]) -> Formula:
    def bound(extreme: str, thresholds: tuple[Formula, ...], default: float) -> Formula:
        clipped = [apply("chance", threshold) for threshold in thresholds]
        return reduce(lambda a, b: apply(extreme, a, b), clipped) if clipped else default

    width = apply("subtract", bound("minimum", highs, 1.0), bound("maximum", lows, 0.0))
    return apply("maximum", width, 0.0) if lows and highs else width


class Run:
    """One replay. It follows a script of decisions and takes the first option at every fork beyond it."""

    def __init__(self, script: list[int], questions: list[Any]) -> None:
        self.script, self.questions = script, questions
        self.options: list[int] = []
        self.conditions: list[Condition] = []
        self._bounds: dict[Direction, tuple[float, float]] = {}
        self._draws: list[tuple[list[Formula], list[Formula]]] = []
        self._choice_chance = 1.0

    def _fork(self, question: Any, options: int) -> int:
        depth = len(self.options)
        if depth == limits.CHOICES_PER_PATH:
            raise InputError(f"one path makes more than {depth} choices. Does a loop never end? Give it a bound.")
        if depth == len(self.script):
            self.script.append(0)
            self.questions.append(question)
        elif self.questions[depth] != question:
            raise InputError(NOT_REPEATABLE)
        self.options.append(options)
        return self.script[depth]

    def _range(self, direction: Direction) -> tuple[float, float]:
        low = high = 0.0
        for leaf, weight in direction:
            ends = [weight * end for end in self._bounds.get(((leaf, 1),), (0, math.inf))]
            low, high = low + min(ends), high + max(ends)
        known = self._bounds.get(direction, (low, high))
        return max(low, known[0]), min(high, known[1])

    def less(self, left: Formula, right: Formula) -> bool:
        if left == right:
            return False
        either = Condition(left, right, True), Condition(left, right, False)
        for condition in either:
            bound = linear_bound(condition)
            if bound is None and condition in self.conditions:
                return condition.holds
            if bound is not None:
                low, high = self._range(bound[0])
                if bound[1] <= low and high <= bound[2]:
                    return condition.holds
        taken = either[self._fork(either[0], 2)]
        self.conditions.append(taken)
        if (bound := linear_bound(taken)) is not None:
            low, high = self._range(bound[0])
            self._bounds[bound[0]] = max(low, bound[1]), min(high, bound[2])
        return taken.holds

    def new_draw(self) -> int:
        self._draws.append(([], []))
        if len(self._draws) > limits.CHOICES_PER_PATH:
            raise InputError("one path draws without end. Give the loop a bound.")
        return len(self._draws) - 1

    def draw_below(self, draw: int, threshold: Formula) -> bool:
        lows, highs = self._draws[draw]
        if threshold in lows or threshold in highs:
            return threshold in highs
        if is_number(threshold):
            if threshold >= min([1.0, *filter(is_number, highs)]):
                return True
            if not threshold > max([0.0, *filter(is_number, lows)]):
                return False
        below = self._fork((draw, threshold), 2) == 0
        (highs if below else lows).append(threshold)
        return below

    def choose(self, options: int) -> int:
        self._choice_chance /= options
        return self._fork(options, options)

    def chance(self) -> Formula:
        chance = self._choice_chance
        for lows, highs in self._draws:
            chance = apply("multiply", chance, _chance_between(tuple(lows), tuple(highs)))
        return chance


NOT_REPEATABLE = (
    "the program behaves differently when replayed. It must use no randomness but the `random` it is given."
)


class Parameters:
    """The `p` that a program is given: each parameter by name, and known numbers such as `p.dt`."""

    def __init__(self, run: Run, names: Mapping[str, Any], known: Mapping[str, float]) -> None:
        self._run, self._names, self._known = run, names, known

    def __getattr__(self, name: str) -> Any:
        if name in self._names:
            return Quantity(self._run, ("parameter", name))
        if name in self._known:
            return self._known[name]
        raise InputError(not_one_of("parameter", name, [*self._names, *self._known]))

    __getitem__ = __getattr__


def explore(program: Callable[[Run], Any]) -> tuple[Path, ...]:
    """Every path of a program, in a fixed order."""
    paths: list[Path] = []
    script: list[int] = []
    questions: list[Any] = []
    while True:
        run = Run(script, questions)
        outcome = program(run)
        if len(run.options) < len(script):
            raise InputError(NOT_REPEATABLE)
        paths.append(Path(tuple(run.conditions), run.chance(), outcome))
        limits.at_most(limits.PATHS, len(paths), "paths through the program", "Use fewer draws and comparisons.")
        while script and script[-1] + 1 == run.options[len(script) - 1]:
            script.pop()
            questions.pop()
        if not script:
            return tuple(paths)
        script[-1] += 1


def probability(paths: tuple[Path, ...], outcome: Any) -> Formula:
    """The probability of an outcome, as a formula of counts and parameters."""
    by_conditions: dict[tuple[Condition, ...], list[Formula]] = {}
    for path in paths:
        if path.outcome == outcome:
            by_conditions.setdefault(path.conditions, []).append(path.chance)
    terms = []
    for conditions, chances in by_conditions.items():
        term = _sum(chances)
        for left, right, holds in conditions:
            below = apply("less", left, right)
            term = apply("multiply", below if holds else apply("subtract", 1.0, below), term)
        terms.append(term)
    return _sum(terms)


def _sum(terms: list[Formula]) -> Formula:
    # A balanced tree keeps formulas with thousands of paths within Python's recursion limit.
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    return apply("add", _sum(terms[: len(terms) // 2]), _sum(terms[len(terms) // 2 :]))


class _Stalled(BaseException):
    pass


def _users_line(error: BaseException, function: Any) -> str:
    code = getattr(function, "__code__", None)
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if code and frame.filename == code.co_filename
    ]
    if frames:
        return f"{FilePath(frames[-1].filename).name}, line {frames[-1].lineno}"
    return f"{FilePath(code.co_filename).name}, line {code.co_firstlineno}" if code else repr(function)


class Watch:
    """Names the piece of users' code that is running, so that an error or an endless loop can be blamed on it."""

    def __init__(self) -> None:
        self.function: Any = None
        self.subject = ""
        self.since = time.monotonic()

    def now(self, function: Any, subject: Any) -> None:
        self.function, self.subject, self.since = function, subject, time.monotonic()


@contextmanager
def users_code() -> Iterator[Watch]:
    """Turn whatever goes wrong in users' code into an InputError that names their line."""
    watch, finished, thread = Watch(), threading.Event(), threading.get_ident()

    def interrupt_when_stalled() -> None:
        while not finished.wait(0.25):
            if time.monotonic() - watch.since > limits.PROGRAM_SECONDS:
                # Unlike an alarm signal, this works in any thread and on any system.
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Stalled))
                return

    threading.Thread(target=interrupt_when_stalled, daemon=True).start()
    try:
        yield watch
    except (Exception, _Stalled) as error:
        if isinstance(error, _Stalled):
            cause = f"still running after {limits.PROGRAM_SECONDS} s. Does a loop never end?"
        else:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{_users_line(error, watch.function)}, for {watch.subject}: {cause}") from error
    finally:
        finished.set()
