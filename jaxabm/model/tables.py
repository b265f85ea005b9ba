"""A traced model: plain tables and formulas, with no reference to the modeller's code."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxabm.model.expression import Formula, Leaf, evaluate, from_json
from jaxabm.model.paths import Condition, Path
from jaxabm.model.space import StateSpace
from jaxabm.numerics import Array

_DENSE_ENTRIES = 4096
_ARRAYS = ("program_of", "form_of_program", "constants", "counter_of", "children")


def incidence(members: list[Any], columns: int) -> sparse.csr_array:
    """A 0/1 matrix with one row per list of columns."""
    starts = np.cumsum([0, *map(len, members)])
    indices = np.concatenate([np.zeros(0, np.int64), *(np.asarray(row, np.int64) for row in members)])
    return sparse.csr_array((np.ones(len(indices), np.int64), indices, starts), shape=(len(members), columns))


def sum_by(matrix: sparse.csr_array, values: Array) -> Array:
    """`values @ matrix.T` in NumPy or JAX, for a sparse matrix of whole numbers."""
    if isinstance(values, np.ndarray):
        return (
            (values.reshape(-1, matrix.shape[1]) @ matrix.T)
            .reshape(*values.shape[:-1], matrix.shape[0])
            .astype(values.dtype)
        )
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES:
        return (values.astype(float) @ matrix.toarray().T.astype(float)).astype(values.dtype)
    entries = matrix.tocoo()
    totals = jnp.zeros((*values.shape[:-1], matrix.shape[0]), values.dtype)
    return totals.at[..., entries.row].add(values[..., entries.col] * entries.data.astype(values.dtype))


@dataclass(frozen=True, eq=False)
class TracedModel:
    """States that take the same paths share a program; programs that differ only in numbers share a form."""

    space: StateSpace
    acts: tuple[str, ...]
    parameters: Mapping[str, str]
    programs: tuple[tuple[Path, ...], ...]
    program_of: np.ndarray
    """[state]"""
    forms: tuple[tuple[Formula, ...], ...]
    """[form][act]: the act's probability."""
    form_of_program: np.ndarray
    constants: np.ndarray
    """[program, slot]: the numbers that a form leaves open."""
    counters: sparse.csr_array
    """[counter, state]: the sets of states that agents count."""
    counter_of: np.ndarray
    """[state, slot]: the counters that a state's program reads; -1 pads."""
    children: np.ndarray
    """[state, act, slot]: the states that an act leaves behind; -1 pads."""

    @cached_property
    def possible(self) -> np.ndarray:
        """[state, act]: whether any path returns the act."""
        by_program = np.zeros((len(self.programs), len(self.acts)), bool)
        for number, paths in enumerate(self.programs):
            by_program[number, [path.outcome for path in paths]] = True
        return by_program[self.program_of]

    @cached_property
    def form_of(self) -> np.ndarray:
        return self.form_of_program[self.program_of]

    @cached_property
    def litter(self) -> np.ndarray:
        """[state, act]: how many agents the act leaves."""
        return (self.children >= 0).sum(-1)

    @cached_property
    def effects(self) -> sparse.csr_array:
        """[child state, state * acts + act]: the paper's action function."""
        state, act, slot = np.nonzero(self.children >= 0)
        entries = np.ones(len(state), np.int64), (self.children[state, act, slot], state * len(self.acts) + act)
        return sparse.csr_array(entries, shape=(self.space.size, self.space.size * len(self.acts)))

    def form_probabilities(
        self, form: int, count: Callable[[int], Array], constant: Callable[[int], Array], parameter: Any, xp: Any
    ) -> list[Array]:
        """Each act's probability under one form, reading its inputs through the given functions."""
        readers = {"count": count, "constant": constant, "parameter": parameter}

        def read(leaf: Leaf) -> Array:
            return readers[leaf[0]](leaf[1])

        return evaluate(self.forms[form], read, xp)

    def probabilities(self, counts: Array, parameters: Mapping[str, Array]) -> Array:
        """P(act | counts, parameters) in JAX: [..., counter] -> [..., state, act]."""
        blocks = []
        for form in range(len(self.forms)):
            states = np.flatnonzero(self.form_of == form)
            chances = self.form_probabilities(
                form,
                lambda slot, states=states: counts[..., self.counter_of[states, slot]].astype(float),  # type: ignore[misc]
                lambda slot, states=states: self.constants[self.program_of[states], slot],  # type: ignore[misc]
                parameters.__getitem__,
                jnp,
            )
            shape = (*counts.shape[:-1], len(states))
            blocks.append(jnp.stack([jnp.broadcast_to(chance, shape) for chance in chances], -1))
        order = np.argsort(np.argsort(self.form_of, kind="stable"))
        return jnp.concatenate(blocks, -2)[..., order, :]

    def to_json(self) -> str:
        arrays = {name: [getattr(self, name).shape, getattr(self, name).ravel().tolist()] for name in _ARRAYS}
        counters = [row.tolist() for row in np.split(self.counters.indices, self.counters.indptr[1:])[:-1]]
        plain = {"axes": self.space.axes, "acts": self.acts, "parameters": dict(self.parameters)}
        return json.dumps(plain | {"programs": self.programs, "forms": self.forms, "counters": counters} | arrays)

    @classmethod
    def from_json(cls, text: str) -> "TracedModel":
        stored = json.loads(text)
        space = StateSpace(stored["axes"])
        programs = tuple(
            tuple(Path(tuple(Condition(*part) for part in conditions), *rest) for conditions, *rest in paths)
            for paths in from_json(stored["programs"])
        )
        arrays = {
            name: np.array(stored[name][1], float if name == "constants" else np.int64).reshape(stored[name][0])
            for name in _ARRAYS
        }
        return cls(
            space=space,
            acts=tuple(stored["acts"]),
            parameters=stored["parameters"],
            programs=programs,
            forms=from_json(stored["forms"]),
            counters=incidence(stored["counters"], space.size),
            **arrays,
        )
