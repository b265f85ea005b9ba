"""Predators and prey on a torus, after Algorithm 1 of Tang (2021): each test is a fresh draw."""

from typing import Any

from jaxabm.builtin.torus import MOVES, neighbours, torus_model
from jaxabm.model.definition import Model


def predator_prey(grid: int = 2) -> Model:
    def timestep(agent: Any, others: Any, random: Any, p: Any) -> str:
        around = neighbours(agent, grid)
        if agent.species == "predator":
            if random() < p.predator_birth and others.count(species="prey", at=around) > 0:
                return "give_birth"
            if random() < p.predator_death:
                return "die"
        else:
            if random() < p.prey_birth:
                return "give_birth"
            if random() < p.prey_death:
                return "die"
            if random() < p.predation and others.count(species="predator", at=[agent, *around]) > 0:
                return "die"
        return random.choice(MOVES)

    return torus_model(grid, timestep)
