"""The constraint graph as flat lookup tables, derived once from a posterior."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxabm import limits
from jaxabm.model.tables import TracedModel
from jaxabm.numerics import Array
from jaxabm.posterior.density import Posterior

LARGEST_BRANCH = 1024


class Lists(NamedTuple):
    """A list of records for each key: those of key k are records[first[k] : first[k + 1]]."""

    first: Array
    records: Array


class Tables(NamedTuple):
    form: Array
    constants: Array
    counter_of: Array
    children: Array
    litter: Array
    predecessors: Lists
    """By child: (parent state, act, slot)."""
    without: Array
    """[state, act, slot]: the act that leaves the same children but for this one, or -1."""
    swaps: Lists
    """By state * acts + act: (an act with one child more, that child's slot)."""
    counted_in: Array
    """[state, :]: the counters that include it, padded with a spare one."""
    pool_of: Array
    """[state]: the extra row of cells that sums its acts with those of states that behave alike."""
    watchers: Lists
    """By watched state: (row of cells, a state that the row stands for, then 1 for each slot that counts it)."""
    rows_at: Lists
    """By time * states + state: (block, value, low, high, the row's running total or -1 if it sees one state)."""
    start_numbers: Array
    start_parameter: Array
    start_bounds: Array


@dataclass(frozen=True)
class Layout:
    """Sizes that compiled code depends on."""

    steps: int
    states: int
    acts: int
    counters: int
    pools: int
    totals: int
    totals_per_node: int
    largest_litter: int

    @property
    def largest_branch(self) -> int:
        """The most acts that one detour may grow or prune."""
        return 0 if self.largest_litter == 1 else min(LARGEST_BRANCH, self.largest_litter ** min(self.steps + 1, 12))

    @property
    def longest_excursion(self) -> int:
        """The steps after which a worm is recalled."""
        return 1024 + 16 * self.steps + 2 * self.largest_branch


def _lists(keys: np.ndarray, records: np.ndarray, key_count: int) -> Lists:
    first = np.concatenate([[0], np.cumsum(np.bincount(keys.astype(np.int64), minlength=key_count))])
    spare = np.zeros((1, records.shape[1]))
    return Lists(first.astype(np.int32), np.vstack([records[np.argsort(keys, kind="stable")], spare]).astype(np.int32))


def _smaller_acts(model: TracedModel) -> np.ndarray:
    without = np.full(model.children.shape, -1)
    for state in np.flatnonzero((model.litter > 1).any(-1)):
        broods = [[child for child in children if child >= 0] for children in model.children[state].tolist()]
        by_brood = {tuple(sorted(broods[act])): act for act in np.flatnonzero(model.possible[state])}
        for act in np.flatnonzero(model.litter[state] > 1):
            for slot in range(len(broods[act])):
                without[state, act, slot] = by_brood.get(
                    tuple(sorted(broods[act][:slot] + broods[act][slot + 1 :])), -1
                )
    return without


def _watchers(model: TracedModel) -> tuple[Lists, np.ndarray, int]:
    """States with the same program and counters are pooled, so that a count that all watch is cheap to change."""
    states = model.space.size
    outlooks = [(program, *counters) for program, counters in zip(model.program_of.tolist(), model.counter_of.tolist())]
    sharing = Counter(outlook for outlook in outlooks if outlook[1] >= 0)
    pools = {outlook: states + number for number, outlook in enumerate(key for key in sharing if sharing[key] > 1)}
    spokesman = {outlook: state for state, outlook in enumerate(outlooks) if outlook[1] >= 0}
    speakers = np.array(list(spokesman.values()), int)
    rows = np.array([pools.get(outlook, state) for outlook, state in spokesman.items()], int)
    counters = model.counter_of[speakers]
    sizes = np.append(np.diff(model.counters.indptr), 0)
    limits.at_most(limits.LINKS, sizes[counters].sum(), "pairs of a watching and a watched state")
    members = sparse.vstack([model.counters, sparse.csr_array((1, states), dtype=np.int64)], "csr")
    by_slot = [members[column] for column in counters.T]
    watcher, watched = sum(by_slot[1:], by_slot[0]).nonzero()
    slots = [matrix[watcher, watched] if len(watcher) else watcher for matrix in by_slot]
    pool_of = np.array([pools.get(outlook, states + len(pools)) for outlook in outlooks])
    return _lists(watched, np.column_stack([rows[watcher], speakers[watcher], *slots]), states), pool_of, len(pools)


def is_total(posterior: Posterior) -> np.ndarray:
    """[observation row]: whether it sums several states."""
    return np.diff(posterior.observation_matrix.indptr) > 1


def build_tables(posterior: Posterior) -> tuple[Tables, Layout]:
    model, (steps, states, acts), observations = posterior.model, posterior.shape, posterior.observations
    arrivals = np.argwhere(model.children >= 0)
    without = _smaller_acts(model)
    larger = np.argwhere(without >= 0)
    watchers, pool_of, pools = _watchers(model)

    by_state = model.counters.tocsc()
    memberships = np.diff(by_state.indptr)
    counted_in = np.full((states, memberships.max()), model.counters.shape[0])
    counted_in[np.arange(counted_in.shape[1]) < memberships[:, None]] = by_state.indices

    totals = is_total(posterior)
    row, node = posterior.observation_matrix.nonzero()
    totals_first = np.argsort(~totals[row], kind="stable")
    row, node = row[totals_first], node[totals_first]
    running = np.where(totals, np.cumsum(totals) - 1, -1)
    facts = np.column_stack([observations.block, observations.value, observations.low, observations.high, running])

    tables = Tables(
        form=model.form_of.astype(np.int32),
        constants=model.constants[model.program_of],
        counter_of=model.counter_of.astype(np.int32),
        children=model.children.astype(np.int32),
        litter=model.litter.astype(np.int32),
        predecessors=_lists(model.children[model.children >= 0], arrivals, states),
        without=without.astype(np.int32),
        swaps=_lists(larger[:, 0] * acts + without[without >= 0], larger[:, 1:], states * acts),
        counted_in=counted_in.astype(np.int32),
        pool_of=pool_of.astype(np.int32),
        watchers=watchers,
        rows_at=_lists(node, facts[row], (steps + 1) * states),
        start_numbers=posterior.start.numbers.astype(float),
        start_parameter=posterior.start.parameter_of.astype(np.int32),
        start_bounds=np.column_stack(posterior.start.bounds).astype(np.int32),
    )
    layout = Layout(
        steps=steps,
        states=states,
        acts=acts,
        counters=model.counters.shape[0],
        pools=pools,
        totals=int(totals.sum()),
        totals_per_node=int(np.bincount(node[totals[row]], minlength=1).max()),
        largest_litter=model.children.shape[-1],
    )
    return tables, layout
