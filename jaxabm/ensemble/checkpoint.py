"""Store and restore a run in progress: one zip of NumPy arrays and JSON, replaced atomically, with no pickle."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxabm.ensemble.schedule import Progress, Schedule
from jaxabm.errors import InputError, listing
from jaxabm.files import replacing

FORMAT_VERSION = 1
_HEADER = "header.json"


def _by_path(tree: Any) -> dict[str, Any]:
    paths = jax.tree_util.tree_flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in paths}


def _previous(path: Path) -> Path:
    return path.with_name(f"{path.stem}.previous{path.suffix}")


def save(path: Path, schedule: Schedule, identity: Mapping[str, str]) -> None:
    """Every process must call this; the leader writes."""
    ensemble = schedule.ensemble
    arrays = {"chains": ensemble.dump(), "tuning": ensemble.tuning, "draws": schedule.draws.dump()}
    arrays |= {"scales": ensemble.scales, "accepted_updates": ensemble.accepted_updates}
    if not ensemble.cluster.leads:
        return
    header = {"format_version": FORMAT_VERSION, "identity": identity, "updates": ensemble.updates}
    with (
        replacing(path, keep_as=_previous(path)) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header | {"progress": asdict(schedule.progress)}))
        for name, array in _by_path(arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def discard_previous(path: Path) -> None:
    _previous(path).unlink(missing_ok=True)


def exists(path: Path) -> bool:
    return path.exists() or _previous(path).exists()


def restore(path: Path, schedule: Schedule, identity: Mapping[str, str]) -> None:
    """Put a started schedule back where it was. Refuses a checkpoint of another problem."""
    source = path if path.exists() else _previous(path)
    try:
        with zipfile.ZipFile(source) as archive:
            header = json.loads(archive.read(_HEADER))
            _require_same(source, header, identity)
            names = [name for name in archive.namelist() if name != _HEADER]
            arrays = {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
        _put_back(schedule, header, arrays)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, OSError, RuntimeError) as error:
        fallback = source == path and _previous(path).exists()
        advice = f"Delete it to resume from {_previous(path).name}" if fallback else "Start again with --force"
        raise InputError(f"{source} is damaged ({error}). Nothing was changed. {advice}.") from None


def _require_same(path: Path, header: Mapping[str, Any], identity: Mapping[str, str]) -> None:
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {header['format_version']}: a newer jaxabm wrote it.")
    if changed := [part for part in identity if header["identity"].get(part) != identity[part]]:
        raise InputError(
            f"cannot resume: {listing(changed)} changed since {path} was written. "
            "Undo the change, or start again with --force or another folder."
        )


def _put_back(schedule: Schedule, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    ensemble = schedule.ensemble
    template = {"chains": ensemble.chains, "tuning": ensemble.tuning}
    stored = jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in _by_path(template)])
    ensemble.load(stored["chains"])
    ensemble.set_tuning(stored["tuning"])
    ensemble.scales, ensemble.accepted_updates = arrays["scales"], arrays["accepted_updates"]
    ensemble.updates = header["updates"]
    groups: dict[str, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        if name.startswith("draws/"):
            _, group, key = name.split("/")
            groups.setdefault(group, {})[key] = array
    schedule.draws.load(groups)
    schedule.take_up(Progress(**header["progress"]))
