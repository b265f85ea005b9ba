"""What `run` returns, and `load` reads back."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxabm.ensemble.diagnostics import Verdict
from jaxabm.errors import InputError
from jaxabm.model.tables import TracedModel
from jaxabm.results.tree import open_tree
from jaxabm.timeline import time_label

TRAJECTORIES = "trajectories"


def trajectory_file(folder: Path, draw: int) -> Path:
    return folder / TRAJECTORIES / f"draw-{draw:07}.npz"


def with_plain_times(frame: pd.DataFrame) -> pd.DataFrame:
    """For CSV files, where pandas would give every date a time of day or every number twelve digits."""
    labels = {
        time: "" if pd.isna(time) else time_label(np.asarray(time)) for time in np.unique(frame["time"].to_numpy())
    }
    return frame.assign(time=frame["time"].map(labels).fillna("")) if frame["time"].dtype.kind == "M" else frame


@dataclass(frozen=True)
class Result:
    """A sampled posterior. `tree` is in ArviZ's layout; `folder` is where it is stored, if anywhere."""

    tree: xr.DataTree
    folder: Path | None = None

    @property
    def posterior(self) -> xr.Dataset:
        """Each record (chain, draw, time) and each unknown parameter (chain, draw)."""
        return self.tree["posterior"].to_dataset()

    @property
    def verdict(self) -> Verdict:
        return Verdict(**json.loads(self.posterior.attrs["verdict"]))

    @property
    def converged(self) -> bool:
        return self.verdict.converged

    @property
    def summary(self) -> pd.DataFrame:
        return self.tree["summary"].to_dataset().to_dataframe().reset_index(drop=True)

    @property
    def occupancy(self) -> pd.DataFrame:
        """The mean and sd of every state at every time."""
        occupancy = self.tree["occupancy"].to_dataset()
        return occupancy.to_dataframe(dim_order=occupancy["mean"].dims).reset_index()

    def trajectories(self, draw: int) -> np.ndarray:
        """Every chain's acts [chain, step, state, act] at one draw. Needs sampler.store_trajectories."""
        if self.folder is None or not trajectory_file(self.folder, draw).is_file():
            raise InputError(
                f"draw {draw} has no stored trajectories. Run with sampler.store_trajectories = true and a folder."
            )
        with np.load(trajectory_file(self.folder, draw)) as stored:
            return stored["acts"]


def stored_model(result: Result) -> TracedModel:
    """The traced model travels with its results as data, so using it runs none of the modeller's code."""
    return TracedModel.from_json(result.tree["model"]["json"].to_numpy().astype(np.uint8).tobytes().decode())


def model_group(model: TracedModel) -> xr.Dataset:
    return xr.Dataset({"json": ("byte", np.frombuffer(model.to_json().encode(), np.int8))})


def load(folder: str | os.PathLike[str]) -> Result:
    """Open the results of a run. No code is run and nothing is unpickled."""
    return Result(open_tree(Path(folder) / "posterior.nc"), Path(folder))
