"""Where chains run: this process's devices and, past one machine, the other processes."""

import contextlib
import io
import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxabm.errors import InputError

_WAIT_MILLISECONDS = 3_600_000


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def claim_cpu_devices(count: int) -> None:
    """Ask for one JAX device per core. Too late once JAX has run anything; the user's own setting wins."""
    if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", count)


def local_devices(choice: int | str) -> list[Any]:
    """Devices for `sampler.devices`: "all", "cpu", "gpu" or a number."""
    claim_cpu_devices(max(usable_cores(), choice if isinstance(choice, int) else 0))
    try:
        devices = jax.local_devices(backend=choice if choice in ("cpu", "gpu") else None)  # type: ignore[arg-type]
    except RuntimeError:
        raise InputError(
            f'sampler.devices = "{choice}", but JAX finds no such device. For a GPU, install the "cuda" extra '
            "and check the driver."
        ) from None
    if isinstance(choice, str):
        return devices
    if choice > len(devices):
        raise InputError(
            f"sampler.devices = {choice}, but JAX has {len(devices)}. For more CPU devices, set JAX_NUM_CPU_DEVICES."
        )
    return devices[:choice]


@dataclass
class Cluster:
    """The processes of one run. They exchange small arrays between chunks and nothing within them."""

    size: int = 1
    rank: int = 0
    _exchanges: int = 0

    @classmethod
    def of(cls, coordinator: str | None, processes: int, process_id: int) -> "Cluster":
        """Wait for the other processes, if there are any. This must come before JAX runs anything."""
        if coordinator is None and (processes, process_id) == (1, 0):
            return cls()
        if coordinator is None:
            raise InputError("several processes need a coordinator: the HOST:PORT of process 0.")
        if not 0 <= process_id < processes:
            raise InputError(f"the process id must be from 0 to {processes - 1}, not {process_id}.")
        if not coordinator.rpartition(":")[0] or not coordinator.rpartition(":")[2].isdigit():
            raise InputError(f'the coordinator must be given as HOST:PORT, not "{coordinator}".')
        # No collective is used, and setting them up would open a port on a network interface.
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
        return cls(processes, process_id)

    @property
    def leads(self) -> bool:
        """Only the leader writes files."""
        return self.rank == 0

    def share(self, total: int) -> np.ndarray:
        """This process's part of range(total)."""
        return np.array_split(np.arange(total), self.size)[self.rank]

    def gather(self, tree: Any) -> Any:
        """Every process's arrays, joined along their first axis in order of rank."""
        if self.size == 1:
            return tree
        # JAX offers the coordinator's key-value store under no public name.
        from jax._src.distributed import global_state

        client: Any = global_state.client
        leaves, structure = jax.tree.flatten(tree)
        packed = io.BytesIO()
        np.savez_compressed(packed, *leaves)
        self._exchanges += 1
        client.key_value_set_bytes(f"jaxabm/{self._exchanges}/{self.rank}", packed.getvalue())
        keys = [f"jaxabm/{self._exchanges}/{rank}" for rank in range(self.size)]
        parts = [np.load(io.BytesIO(client.blocking_key_value_get_bytes(key, _WAIT_MILLISECONDS))) for key in keys]
        if self._exchanges > 1:
            # Everyone has posted this exchange, so everyone has read the one before.
            client.key_value_delete(f"jaxabm/{self._exchanges - 1}/{self.rank}")
        joined = [np.concatenate([part[f"arr_{leaf}"] for part in parts]) for leaf in range(len(leaves))]
        return jax.tree.unflatten(structure, joined)

    def any(self, *flags: bool) -> list[bool]:
        """Whether each flag is set in any process. Decisions that depend on a clock or a signal go through here."""
        return self.gather(np.array([flags])).any(0).tolist()
