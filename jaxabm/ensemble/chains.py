"""An ensemble of chains, sharded over devices. Chains are numbered, so where one runs never changes its draws."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxabm.ensemble.chunk import Chain, Clock, chunk, is_running
from jaxabm.ensemble.devices import Cluster
from jaxabm.ensemble.native import CPU_OPTIONS
from jaxabm.kernels.base import Kernel, Survey, Tree
from jaxabm.kernels.parameters import UPDATES_PER_UNKNOWN, tune_scales, update_parameters
from jaxabm.kernels.streams import Key, host_rng, scrambled
from jaxabm.numerics import Array
from jaxabm.posterior.density import Posterior

UNLIMITED = 2**60
_SUPERCHAINS = 16
_CHUNK_SECONDS = 1.0
_START, _TUNING = range(2)
_EACH, _SHARED = PartitionSpec("chain"), PartitionSpec()


def superchains(chains: int) -> np.ndarray:
    """[chain]: its group. A group shares a starting point, which nested R-hat needs; groups start apart."""
    groups = next((count for count in range(_SUPERCHAINS, chains) if chains % count == 0), chains)
    return np.arange(chains) // (chains // groups)


def _even_tile(chains: int, devices: int, kernel: Kernel) -> int:
    """No more than the kernel's own tile, and such that all devices have about the same work."""
    turns = math.ceil(chains / (devices * kernel.cpu_tile))
    return math.ceil(chains / (devices * turns))


class Ensemble:
    def __init__(
        self, posterior: Posterior, kernel: Kernel, chains: int, seed: int, devices: list[Any], cluster: Cluster
    ) -> None:
        self.posterior, self.kernel, self.size, self.seed, self.cluster = posterior, kernel, chains, seed, cluster
        self.numbers = cluster.share(chains)
        self.tile = _even_tile(len(self.numbers), len(devices), kernel) if devices[0].platform == "cpu" else None
        tiles = -(-len(self.numbers) // (self.tile or 1))
        self.devices = devices[:tiles]
        self._padded = -(-tiles // len(self.devices)) * len(self.devices) * (self.tile or 1)
        self._mesh = Mesh(np.array(self.devices), ("chain",))
        self._budget = kernel.round_steps
        self.compiled_chunk = self._compiled(partial(chunk, kernel, self.tile), shared=3, donate=True)
        self._occupancy = self.for_each_chain(lambda chain: kernel.occupancy(chain.state))
        self._acts = self.for_each_chain(lambda chain: kernel.acts(chain.state))
        self._act_totals = self.for_each_chain(lambda chain: kernel.acts(chain.state).sum(0))
        self._update = self.for_each_chain(self._update_one, shared=1)
        self._stir = self._compiled(partial(self._each, self._stir_one), shared=1)
        self.scales = np.full(len(posterior.parameters.priors), 0.5)
        self.accepted_updates = np.zeros((chains, len(self.scales)))
        self.updates = 0

    def _on_devices(self, tree: Tree, spec: PartitionSpec) -> Tree:
        return jax.device_put(tree, NamedSharding(self._mesh, spec))

    def _compiled(self, function: Callable[..., Tree], shared: int, donate: bool = False) -> Any:
        specs = (*[_SHARED] * shared, _EACH)
        sharded = jax.shard_map(function, mesh=self._mesh, in_specs=specs, out_specs=_EACH, check_vma=False)
        options = CPU_OPTIONS if donate and self.tile else None
        each = NamedSharding(self._mesh, _EACH)
        return jax.jit(sharded, out_shardings=each, donate_argnums=shared if donate else (), compiler_options=options)

    def _each(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        one = partial(function, *arguments[:-1])
        return jax.lax.map(one, arguments[-1]) if self.tile else jax.vmap(one)(arguments[-1])

    def for_each_chain(self, function: Callable[..., Tree], shared: int = 0) -> Callable[..., Tree]:
        """Compile `function(*shared arguments, chain)`. The result takes the shared ones and gives [chain, ...]."""
        compiled = self._compiled(partial(self._each, function), shared)
        return lambda *arguments: self._collect(compiled(*arguments, self.chains))

    def _collect(self, tree: Tree) -> Tree:
        """[chain, ...] in NumPy, from every device of every process."""
        return self.cluster.gather(jax.tree.map(lambda leaf: np.asarray(leaf)[: len(self.numbers)], tree))

    def _spread(self, tree: Tree) -> Tree:
        """The reverse of `_collect`. Spare places on a device hold copies."""
        places = np.resize(self.numbers, self._padded)
        return jax.tree.map(lambda leaf: self._on_devices(np.asarray(leaf)[places], _EACH), tree)

    def start(self) -> None:
        groups, unknown = superchains(self.size), len(self.scales)
        firsts = []
        for group in range(groups[-1] + 1):
            rng = host_rng(self.seed, _START, group)
            vector, free = self.posterior.parameters.at_quantiles(rng.uniform(0.2, 0.8, unknown))
            firsts.append((self.kernel.start(vector, rng), vector, free))
        places = groups[np.resize(self.numbers, self._padded)]
        state, vector, free = jax.tree.map(lambda *parts: self._on_devices(np.stack(parts)[places], _EACH), *firsts)
        zeros = np.zeros(self.size, np.int64)
        clock = Clock(step=zeros, valid_left=zeros, steps_left=zeros, valid=zeros, moves=zeros, refused=zeros > 0)
        numbers, clock = self._spread((np.arange(self.size, dtype=np.uint64), clock))
        self.chains = Chain(numbers, state, vector, free, clock)
        self.set_tuning(self.kernel.first_tuning(np.stack([first[1] for first in firsts])))

    def set_tuning(self, tuning: Tree) -> None:
        self.tuning, self._context = tuning, self._on_devices(self.kernel.context(tuning), _SHARED)

    def clock(self) -> Clock:
        return self._collect(self.chains.clock)

    def set_quota(self, valid: Array = UNLIMITED, steps: Array = UNLIMITED) -> None:
        """Let each chain run until it has spent this many steps in valid states, or this many in all."""
        real = np.arange(self._padded) < len(self.numbers)
        places = np.resize(self.numbers, self._padded)
        quotas = [np.broadcast_to(quota, self.size).astype(np.int64)[places] * real for quota in (valid, steps)]
        valid_left, steps_left = self._on_devices(quotas, _EACH)
        self.chains = self.chains._replace(
            clock=self.chains.clock._replace(valid_left=valid_left, steps_left=steps_left)
        )

    def chunk_arguments(self, budget: int) -> tuple[Tree, ...]:
        return self._context, scrambled(self.seed), np.int64(budget), self.chains

    def compile(self) -> None:
        """Compile the chunk now, by running it with nothing to do."""
        self.chains = jax.block_until_ready(self.compiled_chunk(*self.chunk_arguments(0)))

    def advance(self) -> bool:
        """Run one chunk of about a second at most, and say whether every chain has spent its quota."""
        began = time.perf_counter()
        self.chains = self.compiled_chunk(*self.chunk_arguments(self._budget))
        clock = self.clock()
        if clock.refused.any():
            chains = self._collect(self.chains)
            clock = clock._replace(refused=np.zeros_like(clock.refused))
            self.load(chains._replace(state=self.kernel.widen(chains.state), clock=clock))
        if not is_running(clock).any():
            return True
        speed_up = _CHUNK_SECONDS / (time.perf_counter() - began)
        self._budget = max(1, int(self._budget * np.clip(speed_up, 0.5, 4)))
        return False

    def run(self, valid: int = UNLIMITED, steps: int = UNLIMITED) -> None:
        self.set_quota(valid, steps)
        while not self.advance():
            pass
        if steps == UNLIMITED:
            self.stir(valid)

    def occupancy(self) -> np.ndarray:
        return self._occupancy()

    def acts(self) -> np.ndarray:
        return self._acts()

    def parameters(self) -> np.ndarray:
        return self._collect(self.chains.parameters)

    def free(self) -> np.ndarray:
        return self._collect(self.chains.free)

    def tallies(self) -> np.ndarray:
        return self._collect(self.chains.state.tallies)

    def distances(self) -> np.ndarray:
        return self._collect(self.kernel.distance(self.chains.state))

    def set_parameters(self, vectors: np.ndarray, free: np.ndarray) -> None:
        self.chains = self.chains._replace(parameters=self._spread(vectors), free=self._spread(free))

    def _key(self, chain: Chain) -> Key:
        return Key(scrambled(self.seed), chain.number, chain.clock.step)

    def _stir_one(self, valid_steps: Array, chain: Chain) -> Chain:
        return chain._replace(state=self.kernel.stir(chain.parameters, self._key(chain), chain.state, valid_steps))

    def stir(self, valid_steps: int) -> None:
        """After a run that left every chain valid."""
        if self.kernel.stirs:
            self.chains = self._stir(np.int64(valid_steps), self.chains)

    def _update_one(self, scales: Array, chain: Chain) -> Tree:
        acts = self.kernel.acts(chain.state)
        return update_parameters(self.posterior, self._key(chain), acts, chain.parameters, chain.free, scales)

    def update_parameters(self) -> None:
        if len(self.scales):
            vectors, free, accepted = self._update(self.scales)
            self.set_parameters(vectors, free)
            self.accepted_updates = self.accepted_updates + accepted
            self.updates += UPDATES_PER_UNKNOWN

    def tune(self, turn: int) -> None:
        survey = Survey(self.tallies(), self.occupancy(), self._act_totals(), self.parameters())
        self.set_tuning(self.kernel.tune(self.tuning, survey, host_rng(self.seed, _TUNING, turn)))
        if self.updates:
            self.scales = tune_scales(self.scales, self.accepted_updates.mean(0) / self.updates)
        self.forget_tallies()

    def forget_tallies(self) -> None:
        tallies = self.chains.state.tallies
        zeros = self._on_devices(np.zeros(tallies.shape, tallies.dtype), _EACH)
        self.chains = self.chains._replace(state=self.chains.state._replace(tallies=zeros))
        self.accepted_updates, self.updates = np.zeros_like(self.accepted_updates), 0

    def acceptance(self) -> dict[str, np.ndarray]:
        """[chain] for each kind of move, since the last tuning."""
        rates = self.accepted_updates.T / max(self.updates, 1)
        of_parameters = {f"parameter {name}": rate for name, rate in zip(self.posterior.parameters.priors, rates)}
        return self.kernel.statistics(self.tallies()) | of_parameters

    def dump(self) -> Chain:
        return self._collect(self.chains)

    def load(self, chains: Chain) -> None:
        self.chains = self._spread(chains)
        self.set_quota(chains.clock.valid_left, chains.clock.steps_left)
