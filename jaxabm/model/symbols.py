"""What a traced program holds in place of numbers. Comparing one of these forks the run."""

import operator
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np

from jaxabm.errors import InputError
from jaxabm.model.expression import Formula, apply

Item = TypeVar("Item")
_NUMBERS = (float, int, Real, np.bool_)


class Forker(Protocol):
    """The run in progress, which decides each comparison."""

    def less(self, left: Formula, right: Formula) -> bool: ...
    def new_draw(self) -> int: ...
    def draw_below(self, draw: int, threshold: Formula) -> bool: ...
    def choose(self, options: int) -> int: ...


def _formula(value: Any) -> Formula:
    if isinstance(value, Quantity):
        return value.formula
    if isinstance(value, _NUMBERS):
        return float(value)
    if isinstance(value, Draw):
        raise InputError("two draws cannot be combined or compared: compare each random() with a threshold.")
    raise TypeError(f"a count, parameter or draw cannot be combined with {value!r}")


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "minimum": min,
    "maximum": max,
    "absolute": abs,
    "negative": operator.neg,
    "exp": lambda x: x.through("exp"),
    "log": lambda x: x.through("log"),
    "tanh": lambda x: x.through("tanh"),
    "expm1": lambda x: x.through("exp") - 1,
    "log1p": lambda x: (1 + x).through("log"),
    "sqrt": lambda x: x**0.5,
}


class _Symbol:
    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.__name__ not in _UFUNCS or any(np.ndim(one) for one in operands):
            raise InputError(f"numpy.{ufunc.__name__} cannot be traced here; single numbers and exp, log, sqrt can.")
        return _UFUNCS[ufunc.__name__](*(one if isinstance(one, _Symbol) else float(one) for one in operands))

    def __float__(self) -> NoReturn:
        raise InputError(
            "a count, parameter or draw has no single value while the program is traced. "
            "Use numpy.exp, numpy.log or numpy.sqrt in place of the math module, and compare rather than convert."
        )

    def __hash__(self) -> NoReturn:
        raise InputError("a count, parameter or draw cannot be a key; compare it with each value instead.")


def _binary(operation: str, reflected: bool = False) -> Callable[["Quantity", Any], Any]:
    def method(self: "Quantity", other: Any) -> Any:
        if isinstance(other, Draw):
            return NotImplemented
        operands = (_formula(other), self.formula) if reflected else (self.formula, _formula(other))
        return quantity(self.run, apply(operation, *operands))

    return method


class Quantity(_Symbol):
    """A number that depends on counts or parameters."""

    def __init__(self, run: Forker, formula: Formula) -> None:
        self.run, self.formula = run, formula

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", reflected=True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", reflected=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", reflected=True)
    __pow__, __rpow__ = _binary("power"), _binary("power", reflected=True)
    __hash__ = _Symbol.__hash__

    def through(self, function: str) -> Any:
        return quantity(self.run, apply(function, self.formula))

    def __neg__(self) -> Any:
        return self * -1.0

    def __abs__(self) -> Any:
        return -self if self < 0 else self

    def __lt__(self, other: Any) -> bool:
        return other > self if isinstance(other, Draw) else self.run.less(self.formula, _formula(other))

    def __gt__(self, other: Any) -> bool:
        return other < self if isinstance(other, Draw) else self.run.less(_formula(other), self.formula)

    def __le__(self, other: Any) -> bool:
        return not self > other

    def __ge__(self, other: Any) -> bool:
        return not self < other

    def __eq__(self, other: Any) -> bool:
        return self >= other and self <= other

    def __bool__(self) -> bool:
        return not self == 0  # noqa: SIM201 - != is defined through ==

    def __index__(self) -> NoReturn:
        raise InputError(
            "a count cannot be an index or the length of a loop, because it has no upper bound. "
            "Cap it with comparisons, or use a formula such as 1 - (1 - p) ** count."
        )


def quantity(run: Forker, formula: Formula) -> Any:
    """A Quantity, or a plain float where nothing symbolic is left."""
    return formula if isinstance(formula, float) else Quantity(run, formula)


class Draw(_Symbol):
    """scale * u + shift, for one uniform draw u."""

    def __init__(self, run: Forker, number: int, scale: Any = 1.0, shift: Any = 0.0) -> None:
        self.run, self.number, self.scale, self.shift = run, number, scale, shift

    __hash__ = _Symbol.__hash__

    def _plain(self, other: Any) -> Any:
        return quantity(self.run, _formula(other))

    def __add__(self, other: Any) -> "Draw":
        return Draw(self.run, self.number, self.scale, self.shift + self._plain(other))

    def __mul__(self, other: Any) -> "Draw":
        return Draw(self.run, self.number, self.scale * self._plain(other), self.shift * self._plain(other))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Draw":
        return self * -1.0

    def __sub__(self, other: Any) -> "Draw":
        return self + -self._plain(other)

    def __rsub__(self, other: Any) -> "Draw":
        return -self + other

    def __truediv__(self, other: Any) -> "Draw":
        return self * (1 / self._plain(other))

    def through(self, function: str) -> NoReturn:
        raise InputError(f"the {function} of a draw cannot be traced; apply the inverse to the threshold instead.")

    def __lt__(self, other: Any) -> bool:
        if type(self.shift) is type(self.scale) is float and (self.scale, self.shift) == (1, 0):
            return self.run.draw_below(self.number, _formula(other))
        gap = self._plain(other) - self.shift
        if self.scale > 0:
            return self.run.draw_below(self.number, _formula(gap / self.scale))
        if self.scale < 0:
            return not self.run.draw_below(self.number, _formula(gap / self.scale))
        return bool(gap > 0)

    def __gt__(self, other: Any) -> bool:
        return not self <= other

    def __le__(self, other: Any) -> bool:
        return self < other if self.scale else bool(self.shift <= self._plain(other))

    def __ge__(self, other: Any) -> bool:
        return not self < other

    def __eq__(self, other: Any) -> NoReturn:
        raise InputError("a draw equals a number with probability 0; compare it with < or >.")

    def __bool__(self) -> NoReturn:
        raise InputError("a draw is not true or false; compare it with a threshold.")

    def __int__(self) -> int:
        if self < 0:
            return -int(-self)
        whole = 0
        while not self < whole + 1:
            whole += 1
        return whole

    __trunc__ = __int__


class Random:
    """The `random` that a program is given: `random()` is uniform on [0, 1); `random.choice(items)` picks one."""

    def __init__(self, run: Forker) -> None:
        self._run = run

    def __call__(self) -> Draw:
        return Draw(self._run, self._run.new_draw())

    def choice(self, items: Sequence[Item]) -> Item:
        options = list(items)
        if not options:
            raise InputError("random.choice was given nothing to choose from.")
        return options[self._run.choose(len(options))]
