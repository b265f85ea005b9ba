"""Run a model's program for every state and gather the result into tables."""

import random as python_random
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxabm import limits
from jaxabm.errors import InputError, not_one_of
from jaxabm.model.definition import Model
from jaxabm.model.expression import Formula, Leaf, lift_numbers, substitute
from jaxabm.model.paths import NOT_REPEATABLE, Parameters, Path, Run, explore, probability, users_code
from jaxabm.model.space import StateSpace
from jaxabm.model.symbols import Quantity, Random
from jaxabm.model.tables import TracedModel, incidence

_REPEATED_TRACES = 32


class _Counters:
    """Numbers the sets of states that programs count."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.numbers: dict[frozenset[int], int] = {}
        self.members: list[frozenset[int]] = []
        self._by_request: dict[str, int] = {}
        self._links = 0

    def find(self, at: Any, where: Mapping[str, Any]) -> int:
        request = repr((at, where))
        if request not in self._by_request:
            states = frozenset(state for place in self._places(at) for state in self.space.select({**place, **where}))
            if states not in self.numbers:
                self._links += len(states)
                limits.at_most(limits.LINKS, self._links, "states in all the counted sets")
                self.numbers[states] = len(self.members)
                self.members.append(states)
            self._by_request[request] = self.numbers[states]
        return self._by_request[request]

    def _places(self, at: Any) -> list[dict[str, Any]]:
        if at is None:
            return [{}]
        if not all(self.space.is_agent(place) or isinstance(place, Mapping) for place in at):
            raise InputError("`at` takes agents, such as agent.replace(x=0), or dicts of labels.")
        return [place._asdict() if self.space.is_agent(place) else dict(place) for place in at]


class Others:
    """The `others` that a timestep is given: every agent but the one acting, at the start of the step."""

    def __init__(self, run: Run, counters: _Counters, state: int, slots: dict[int, int]) -> None:
        self._run, self._counters, self._state, self._slots = run, counters, state, slots

    def count(self, at: Any = None, **where: Any) -> Any:
        """How many match the keywords and, if given, any place in `at`. Keywords override a place's labels."""
        if at is not None:
            at = [at] if self._counters.space.is_agent(at) or isinstance(at, Mapping) else list(at)
        where = {axis: _listed(choice) for axis, choice in where.items()}
        counter = self._counters.find(at, where)
        members = self._counters.members[counter]
        if not members:
            return 0
        slot = self._slots.setdefault(counter, len(self._slots))
        return Quantity(self._run, ("others" if self._state in members else "count", slot))


def _listed(choice: Any) -> Any:
    # Requests are told apart by their text, which a generator or a long array does not spell out.
    return choice if isinstance(choice, str | int | Mapping) or not isinstance(choice, Iterable) else list(choice)


def _children(space: StateSpace, effect: Any) -> list[int]:
    agents = [effect] if space.is_agent(effect) else effect
    if not isinstance(agents, list | tuple) or not all(map(space.is_agent, agents)):
        raise InputError(f"an effect must return an agent or a list of agents ([] for none), not {effect!r}.")
    limits.at_most(limits.CHILDREN, len(agents), "agents left by one act")
    return [space.index(agent) for agent in agents]


def _global_random_state() -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return python_random.getstate(), legacy[1].tobytes(), legacy[2]


def trace(model: Model, time_step: float = 1.0) -> TracedModel:
    """Derive a model's act probabilities, effects and watched states from its program."""
    space, acts = StateSpace(model.axes), tuple(model.acts)
    counters = _Counters(space)
    programs: dict[tuple[Path, ...], int] = {}
    program_of, counters_read, children = [], [], {}

    def replay(state: int, slots: dict[int, int], run: Run) -> int:
        parameters = Parameters(run, model.parameters, {"dt": time_step})
        act = model.timestep(space.agents[state], Others(run, counters, state, slots), Random(run), parameters)
        if not isinstance(act, str) or act not in model.acts:
            raise InputError(not_one_of("the returned act", act, acts))
        return acts.index(act)

    random_state = _global_random_state()
    with users_code() as watch:
        for state, agent in enumerate(space.agents):
            watch.now(model.timestep, agent)
            slots: dict[int, int] = {}
            paths = explore(partial(replay, state, slots))
            if state < _REPEATED_TRACES and explore(partial(replay, state, slots)) != paths:
                raise InputError(NOT_REPEATABLE)
            program_of.append(programs.setdefault(paths, len(programs)))
            counters_read.append(list(slots))
            for act in {path.outcome for path in paths}:
                watch.now(model.acts[acts[act]], (acts[act], agent))
                children[state, act] = _children(space, model.acts[acts[act]](agent))
        watch.now(model.timestep, "the model")
        if _global_random_state() != random_state:
            raise InputError(NOT_REPEATABLE)

    child_table = np.full((space.size, len(acts), max(1, *map(len, children.values()))), -1)
    for (state, act), states in children.items():
        child_table[state, act, : len(states)] = states
    forms, form_of_program, constants = _group_into_forms(list(programs), len(acts))
    return TracedModel(
        space=space,
        acts=acts,
        parameters=dict(model.parameters),
        programs=tuple(programs),
        program_of=np.array(program_of),
        forms=forms,
        form_of_program=form_of_program,
        constants=constants,
        counters=incidence([sorted(states) for states in counters.members], space.size),
        counter_of=padded(counters_read, -1),
        children=child_table,
    )


def padded(rows: list[Any], fill: float) -> np.ndarray:
    """Ragged rows as one array, at least one column wide."""
    table = np.full((len(rows), max([1, *map(len, rows)])), fill)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table


def _group_into_forms(programs: list[tuple[Path, ...]], acts: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Share one formula among programs that differ only in numbers, so that compile time ignores the grid."""
    groups: dict[tuple[Formula, ...], dict[int, list[float]]] = {}
    for number, paths in enumerate(programs):
        numbers: list[float] = []
        shape = tuple(lift_numbers(probability(paths, act), numbers) for act in range(acts))
        groups.setdefault(shape, {})[number] = numbers
    limits.at_most(limits.PROGRAM_FORMS, len(groups), "differently shaped programs among the states")
    forms: list[tuple[Formula, ...]] = []
    form_of = np.zeros(len(programs), np.int64)
    constants: list[list[float]] = [[] for _ in programs]
    for shape, members in groups.items():
        columns = list(zip(*members.values()))
        varying = {column: None for column in columns if len(set(column)) > 1}
        slots = {column: slot for slot, column in enumerate(varying)}

        def restore(leaf: Leaf, columns: Any = columns, slots: Any = slots) -> Formula:
            if leaf[0] != "constant":
                return leaf
            column = columns[leaf[1]]
            return ("constant", slots[column]) if column in slots else column[0]

        for place, number in enumerate(members):
            form_of[number], constants[number] = len(forms), [column[place] for column in varying]
        forms.append(tuple(substitute(formula, restore) for formula in shape))
    return tuple(forms), form_of, padded(constants, 0.0)
