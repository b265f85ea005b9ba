"""The user's times: numbers, or calendar dates with steps measured in days."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from jaxabm.errors import InputError

_TOLERANCE = 1e-3
"""Of a step: enough for a third written as 0.3333."""


@dataclass(frozen=True)
class Timeline:
    origin: float | datetime
    step: float
    steps: int

    def times(self, steps: np.ndarray | None = None) -> np.ndarray:
        elapsed = (np.arange(self.steps + 1) if steps is None else steps) * self.step
        if isinstance(self.origin, datetime):
            return np.datetime64(self.origin, "s") + np.rint(elapsed * 86400).astype("timedelta64[s]")
        return np.round(self.origin + elapsed, 12)

    def label(self, step: float) -> str:
        return time_label(self.times(np.array(step)))

    def elapsed(self, time: float | datetime) -> float:
        if isinstance(time, datetime) and isinstance(self.origin, datetime):
            return (time - self.origin) / timedelta(days=1)
        if isinstance(time, datetime):
            raise InputError("the time is a date, so model.time_origin must be a date too, such as 1978-01-21.")
        if isinstance(self.origin, datetime):
            raise InputError(f"model.time_origin is a date, so the time must be a date too, not {time:g}.")
        return time - self.origin

    def step_of(self, time: float | datetime) -> int:
        position = self.elapsed(time) / self.step
        if abs(position - round(position)) > _TOLERANCE or not 0 <= round(position) <= self.steps:
            shown = time_label(np.datetime64(time) if isinstance(time, datetime) else np.float64(time))
            raise InputError(
                f"time {shown} is not on the model's grid, which runs from {self.label(0)} to "
                f"{self.label(self.steps)} in steps of {self.step:g}."
            )
        return round(position)


def time_label(time: np.generic | np.ndarray) -> str:
    if time.dtype.kind == "M":
        return str(time.astype("datetime64[s]")).removesuffix("T00:00:00").replace("T", " ")
    return f"{float(time):.12g}"
