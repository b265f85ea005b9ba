"""The worm kernel as the ensemble sees it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxabm.errors import InputError
from jaxabm.kernels.base import Info, Survey, Tree
from jaxabm.kernels.scalars import Slab, add, pack, unpack, where, whole
from jaxabm.kernels.streams import Key, Uniforms
from jaxabm.kernels.worm import reroute, tallies
from jaxabm.kernels.worm.memory import FIRST_ACT, OCCUPANCY, build_memory, regions
from jaxabm.kernels.worm.state import (
    CLOSED,
    FORWARD,
    NO_RING,
    WALK,
    Changes,
    Detour,
    Head,
    Ledger,
    Ring,
    WormState,
    WormTuning,
)
from jaxabm.kernels.worm.step import is_closed, is_valid, violation_count, worm_step
from jaxabm.kernels.worm.tables import LARGEST_BRANCH, build_tables, is_total
from jaxabm.kernels.worm.tuning import Tuner
from jaxabm.kernels.worm.weights import Named, View, state_probabilities
from jaxabm.model.simulate import act_probabilities, simulate_runs
from jaxabm.numerics import Array
from jaxabm.posterior.density import Posterior

_CELLS_PER_VALID_STEP = 200
"""Cells of a trajectory that can be scored in the time of a worm's steps from one valid state to the next."""
_LEAST_PARAMETER_SPAN = 150
"""Valid steps that take about as long as stopping the chains to update their parameters."""
_CROWDED = 4
"""Agents per node beyond which a forward run is too far from an exclusion rule to start from."""


def _own_slab(array: Array) -> Slab:
    return Slab(array.ravel(), 0, array.shape)


class WormKernel:
    name = "worm"
    settling_rounds = 8
    patience = 2_000_000
    cpu_tile = 1

    def __init__(self, posterior: Posterior, records: sparse.csr_array, annealed: bool = False) -> None:
        """`records` [record, state] tells warm-up what should mix fast."""
        self.posterior, self.annealed = posterior, annealed
        self.tables, self.layout = build_tables(posterior)
        self.tuner = Tuner(posterior, self.tables, records)
        steps = posterior.steps
        self._probabilities = jax.jit(partial(state_probabilities, posterior))
        unknown = max(len(posterior.parameters.priors), 1)
        self.parameter_span = _LEAST_PARAMETER_SPAN + math.prod(posterior.shape) * unknown
        middle = posterior.parameters.at_quantiles(np.full(len(posterior.parameters.priors), 0.5))[0]
        population = posterior.start.means(posterior.parameters.named(middle), np).sum()
        self.round_steps = int(2000 + 20 * (steps + 1) * max(population, posterior.observations.low.max(initial=0)))
        self.stirs = not annealed and reroute.suits(posterior, population)

    def chain_bytes(self) -> int:
        return 4 * sum(map(math.prod, regions(self.layout).values()))

    def _forward_run(self, parameters: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A draw from the prior or, if that explodes, a run from the fewest agents that the start allows."""
        posterior = self.posterior
        try:
            acts, occupancy = posterior.simulate(1, parameters, rng)
            if posterior.exclusion == "none" or occupancy.mean() < _CROWDED:
                return acts[0], occupancy[0]
        except InputError:
            pass
        named = posterior.parameters.named(parameters)
        acts, occupancy = simulate_runs(posterior.model, posterior.start.bounds[0][None], posterior.steps, named, rng)
        return acts[0], occupancy[0]

    def violations(self, acts: np.ndarray, occupancy: np.ndarray, parameters: np.ndarray) -> list[Array]:
        """The four kinds, counted from scratch."""
        posterior, named = self.posterior, self.posterior.parameters.named(parameters)
        crowded = {"state": occupancy, "act": acts, "none": np.zeros(1)}[posterior.exclusion]
        rows = posterior.observations.log_likelihood(posterior.observation_matrix @ occupancy.ravel(), named, np)[1]
        steps, states, chances = act_probabilities(posterior.model, occupancy[:-1], named)
        totals, forbidden = is_total(posterior), acts[steps, states][chances <= 0].sum()
        counts = np.maximum(crowded - 1, 0).sum(), rows[~totals].sum(), rows[totals].sum(), forbidden
        possible = posterior.exclusion != "none", (~totals).any(), totals.any(), True
        return [whole(count) if can_occur else None for count, can_occur in zip(counts, possible)]

    def start(self, parameters: np.ndarray, rng: np.random.Generator) -> WormState:
        """A forward run that ignores the data. Rising penalties then pull it onto the observations."""
        acts, occupancy = self._forward_run(parameters, rng)
        head = Head(*map(whole, (CLOSED, FORWARD, 0, 0)))
        ledger = Ledger(tuple(self.violations(acts, occupancy, parameters)), np.float64(0) if self.annealed else None)
        return WormState(
            memory=build_memory(self.posterior, self.tables, self.layout, acts, occupancy, np),
            head=head,
            ring=Ring(*map(whole, (NO_RING, 0, 0))),
            ledger=ledger,
            detour=Detour(whole(WALK), whole(0), whole(0), whole(0), head, ledger),
            family=np.int32(0),
            changes=Changes(np.int32(0), np.float64(0)),
            anchor=ledger,
            tallies=np.zeros(tallies.size(self.tuner.families)),
        )

    def first_tuning(self, parameters: np.ndarray) -> WormTuning:
        return self.tuner.first(parameters)

    def tune(self, tuning: WormTuning, survey: Survey, rng: np.random.Generator) -> WormTuning:
        return self.tuner.next(tuning, survey, rng)

    def context(self, tuning: WormTuning) -> np.ndarray:
        self._packing = (self.tables, tuning)
        return pack(self._packing)

    def refresh(self, context: Tree, parameters: Array, state: WormState) -> WormState:
        return state

    def step(
        self, context: Tree, parameters: Array, key: Key, state: WormState, active: Array
    ) -> tuple[WormState, Info]:
        tables, tuning = unpack(context, self._packing)
        named = Named(self.posterior.parameters.names, _own_slab(parameters))
        view = View(
            self.posterior, self.layout, tables, tuning, named, state.memory, Uniforms(key), self._probabilities
        )
        state = worm_step(view, state._replace(tallies=_own_slab(state.tallies)), active)
        closed, valid, (fingerprint, jump) = active & is_closed(state), active & is_valid(state), state.changes
        counts = add(state.tallies, tallies.jump_entry(state.family), amount=where(closed, jump * jump, 0.0))
        changes = Changes(where(valid, 0, fingerprint), where(closed, 0.0, jump))
        return state._replace(tallies=counts.flat, changes=changes), Info(valid, valid & (fingerprint != 0))

    def stir(self, parameters: Array, key: Key, state: WormState, valid_steps: Array) -> WormState:
        """Reroute for about as long as the worm has just run."""
        posterior, pairs = self.posterior, reroute.route_pairs(self.posterior.model)
        sweeps = 2 + valid_steps * _CELLS_PER_VALID_STEP // math.prod(posterior.shape)
        acts = reroute.reroute(posterior, pairs, key, parameters, self.acts(state), sweeps)
        return state._replace(
            memory=build_memory(posterior, self.tables, self.layout, acts, posterior.census(acts).occupancy, jnp)
        )

    def _cells(self, state: WormState) -> Array:
        return state.memory.whole_region("cells")[:, : self.layout.states]

    def acts(self, state: WormState) -> Array:
        return self._cells(state)[:-1, :, FIRST_ACT:]

    def occupancy(self, state: WormState) -> Array:
        return self._cells(state)[..., OCCUPANCY]

    def distance(self, state: WormState) -> Array:
        return violation_count(state.ledger)

    def faults(self, counts: np.ndarray) -> list[str]:
        """A branch too large to carry can still be rebuilt piece by piece, unless no act leaves fewer than two."""
        model = self.posterior.model
        always_divides = (np.where(model.possible, model.litter, 2) > 1).all(-1).any()
        if always_divides and tallies.outcomes(counts)[:, :, tallies.NOT_TRIED].any():
            return [f"Some agents always divide, and their families outgrow the worm's limit of {LARGEST_BRANCH} acts."]
        return []

    def widen(self, states: WormState) -> WormState:
        return states

    def statistics(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        outcomes = tallies.outcomes(counts)
        tests = dict(zip(tallies.MOVES, np.moveaxis(outcomes.sum(-1), 1, 0)))
        tests["occupancy edge"] = outcomes.sum((1, 2))[:, : tallies.NOT_TRIED]
        return {
            name: test[:, tallies.ACCEPTED] / np.maximum(test.sum(-1), 1) for name, test in tests.items() if test.any()
        }
