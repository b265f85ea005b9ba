"""Warm-up for the worm: penalties, the guide, and how often to try each opening."""

import numpy as np
from scipy import sparse

from jaxabm.kernels.base import Survey
from jaxabm.kernels.worm import tallies
from jaxabm.kernels.worm.state import ACT, EXCLUSION, FIRST_RING_FAMILY, POINT, WormTuning
from jaxabm.kernels.worm.tables import Tables, is_total
from jaxabm.posterior.density import Posterior

VIOLATED_SHARES = np.array([0.03, 0.03, 0.2, 0.1])
"""The share of steps to spend in each kind of violation. Totals and forced acts block a head; the others seldom do."""

_FIRST_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 2.0, 1.0, 60.0
_MANY_STATES = 200
"""Beyond this a worm seldom finds a violated node again. The chain stalls, and the others wait for it."""
_GUIDE_CONFIDENCE = 200.0
"""The number of agents that must be seen at a node to outweigh what the guide's own flow predicts there."""
_TINY = 1e-30
_LEAST_TIME_SHARE = 0.12
"""Divided among all families, however useless they seem."""
_MENU_REPEATS, _PLACE_REPEATS = 16, 3


def family_count(steps: int) -> int:
    return FIRST_RING_FAMILY + max(1, int(np.ceil(np.log2(steps))))


def _repeated(masses: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices repeated about in proportion to their masses, and the exact chance that a uniform pick gives each."""
    masses = masses if masses.any() else np.ones_like(masses)
    present = masses > 0
    edges = np.rint(np.cumsum(masses) / masses.sum() * (length - present.sum())).astype(int)
    repeats = np.diff(edges, prepend=0) + present
    return np.repeat(np.arange(len(masses)), repeats), repeats / length


class Tuner:
    def __init__(self, posterior: Posterior, tables: Tables, records: sparse.csr_array) -> None:
        self.posterior, self.records = posterior, records
        model, (steps, states, _) = posterior.model, posterior.shape
        self.families = family_count(steps)
        self.leniency = np.where(np.arange(4) == POINT, min(1, _MANY_STATES / states), 1)
        self.deadly = model.possible & (model.litter == 0)
        self.has_openings_midway = bool(self.deadly.any() or (tables.without >= 0).any())
        low, high = posterior.start.bounds
        self.free_start = low < high
        self.points = np.flatnonzero(~is_total(posterior))
        self.point_nodes = posterior.observation_matrix[self.points].indices
        self.known_empty = np.zeros((steps + 1) * states, bool)
        self.known_empty[self.point_nodes[posterior.observations.high[self.points] == 0]] = True

    def first(self, parameters: np.ndarray) -> WormTuning:
        steps, states, acts = self.posterior.shape
        nothing = Survey(np.zeros(0), np.zeros((0, steps + 1, states)), np.zeros((0, states, acts)), parameters)
        families = np.concatenate([[1.0, 1.0], 0.1 / 8.0 ** np.arange(self.families - FIRST_RING_FAMILY)])
        return self._build(np.full(4, _FIRST_PENALTY), families, nothing, np.random.default_rng(0))

    def next(self, tuning: WormTuning, survey: Survey, rng: np.random.Generator) -> WormTuning:
        counts = survey.tallies.sum(0)
        penalties = self._penalties(tuning, counts)
        penalties[ACT] = max(penalties[ACT], self._least_act_penalty(survey))
        built = self._build(penalties, self._families(tuning, counts), survey, rng)
        return built._replace(coldness=tuning.coldness)

    def _penalties(self, tuning: WormTuning, counts: np.ndarray) -> np.ndarray:
        """The odds of a rare violation fall as exp(-penalty). Steps are short, as violations come and go slowly."""
        combinations = tallies.by_family(counts, self.families).sum((0, 1))
        shares = (
            np.array([combinations[np.arange(16) >> kind & 1 == 1].sum() for kind in range(4)]) / combinations.sum()
        )
        excess = np.log(np.maximum(shares, _TINY) / (VIOLATED_SHARES * self.leniency))
        change = np.clip(0.7 * excess, -(0.5 + tuning.penalties / 16) * self.leniency, 1.0)
        return np.clip(tuning.penalties + change, _LEAST_PENALTY, _MOST_PENALTY)

    def _least_act_penalty(self, survey: Survey) -> float:
        """A count can forbid an act to a whole crowd at once, as when an epidemic dies out.

        Each agent's weights then sum to more than 1. Were the product large, a chain that got there would stay.
        """
        watching = survey.act_totals[:, self.posterior.model.counter_of[:, 0] >= 0]
        return float(np.log1p(watching.sum((1, 2)).mean()) - 1)

    def _families(self, tuning: WormTuning, counts: np.ndarray) -> np.ndarray:
        """Give each family time in proportion to how far it moves the recorded quantities per step."""
        spent, jumps = tallies.by_family(counts, self.families), tallies.squared_jumps(counts, self.families)
        openings, steps = spent[:, 1].sum(-1), spent.sum((1, 2))
        worth = (jumps / (steps + 1)) ** 2 + _TINY
        time_shares = (1 - _LEAST_TIME_SHARE) * worth / worth.sum() + _LEAST_TIME_SHARE / self.families
        wanted = time_shares * (openings + 1) / (steps + 1)
        return np.clip(wanted / wanted.sum(), tuning.families / 4, tuning.families * 4)

    def _typical_acts(self, survey: Survey) -> np.ndarray:
        """Act frequencies, pooled over the states that share a program."""
        model = self.posterior.model
        taken = np.zeros((len(model.programs), len(model.acts)))
        np.add.at(taken, model.program_of, survey.act_totals.sum(0))
        smoothed = (taken[model.program_of] + 1) * model.possible
        return (smoothed / smoothed.sum(-1, keepdims=True)).astype(np.float32)

    def _guide(self, survey: Survey, start_means: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """Push the start's means forward through the typical acts, corrected by what the chains hold."""
        model, chains = self.posterior.model, len(survey.occupancy)
        seen = survey.occupancy.sum(0)
        # Where some chain lacks an observed agent, draw deficits there: they bring one.
        wanted = np.zeros(seen.size)
        if chains:
            low = self.posterior.observations.low[self.points]
            lacking = (survey.occupancy.reshape(chains, -1)[:, self.point_nodes] < low).mean(0)
            wanted[self.point_nodes] = np.where(lacking > 0, low, 0)
        wanted, empty = wanted.reshape(seen.shape), self.known_empty.reshape(seen.shape)
        guide = np.zeros((*seen.shape, 2), np.float32)
        inflow = start_means
        for time, agents in enumerate(seen):
            expected = np.maximum(inflow * np.where(empty[time], 0.02, 1), _TINY)
            expected *= (agents.sum() + 1) / (chains * expected.sum() + 1)
            blended = (agents + _GUIDE_CONFIDENCE) / (chains + _GUIDE_CONFIDENCE / expected)
            blended = np.clip(np.maximum.reduce([blended, wanted[time], 0.01 * agents / max(chains, 1)]), _TINY, 1e9)
            guide[time] = np.column_stack([np.where(inflow > 0, blended, 0), inflow])
            inflow = model.effects @ (guide[time, :, :1].astype(float) * typical).ravel()
        return guide

    def _blend(self, survey: Survey, rng: np.random.Generator) -> np.ndarray:
        chains, times, states = survey.occupancy.shape
        values = (self.records @ survey.occupancy.reshape(-1, states).T).reshape(self.records.shape[0], chains, times)
        spread = np.maximum(values.std(1), 1) if chains else np.ones((len(values), times))
        return (self.records.T @ (rng.choice([-1, 1], (len(values), 1)) / spread)).T.astype(np.float32)

    def _build(
        self, penalties: np.ndarray, families: np.ndarray, survey: Survey, rng: np.random.Generator
    ) -> WormTuning:
        start, (steps, states, _) = self.posterior.start, self.posterior.shape
        start_means = start.means(self.posterior.parameters.named(survey.parameters.mean(0)), np)
        typical = self._typical_acts(survey)
        guide = self._guide(survey, start_means, typical)
        weight = guide[..., 0].astype(float)
        population = np.maximum(weight.sum(-1), 0.5)
        occupied = np.maximum((survey.occupancy > 0).sum(-1).mean(0) if len(survey.occupancy) else population, 1)

        bernoulli = start.distribution == "bernoulli"
        addable = self.free_start * start_means / (np.maximum(1 - start_means, 0.1) if bernoulli else 1)
        endings = np.vstack([weight[:-1] * (typical * self.deadly).sum(-1), weight[-1]])
        places, place_chance = zip(*(_repeated(row, _PLACE_REPEATS * states + 256) for row in [addable, *endings]))

        # Each opening is tried in proportion to the weight of the worms it makes, so that nearly all are accepted.
        midway = np.append(np.full(steps, self.has_openings_midway), True)
        masses = [
            np.append(addable.sum(), population * midway),
            np.append(population[0] * self.free_start.any(), endings.sum(-1)),
            np.append([0, 0], population[1:]),
        ]
        menus, chances = zip(*(_repeated(mass, _MENU_REPEATS * (steps + 2) + 1024) for mass in masses))
        return WormTuning(
            penalties=penalties,
            forbidden_weight=np.exp(-penalties[ACT]),
            crowding_weight=np.exp(-penalties[EXCLUSION]),
            families=families / families.sum(),
            menus=np.array(menus, np.int32) - 1,
            menu_chance=np.array([chance * max(mass.sum(), _TINY) for chance, mass in zip(chances[:2], masses)]),
            places=np.array(places, np.int32),
            place_chance=np.array(place_chance),
            guide=guide,
            typical_acts=typical,
            typical_occupied=occupied.astype(float),
            blend=self._blend(survey, rng),
            coldness=np.float64(1),
        )
