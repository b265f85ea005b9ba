"""Predators and prey as published by Tang and Malleson (2022): one draw decides the act."""

from typing import Any

from jaxabm.builtin.torus import MOVES, neighbours, torus_model
from jaxabm.model.definition import Model


def tang_malleson(grid: int = 32) -> Model:
    def timestep(agent: Any, others: Any, random: Any, p: Any) -> str:
        around = neighbours(agent, grid)
        if agent.species == "predator":
            birth = p.predator_birth if others.count(species="prey", at=around) > 0 else 0
            death = p.predator_death
        else:
            birth = p.prey_birth
            death = p.prey_death + (p.predation if others.count(species="predator", at=around) > 0 else 0)
        draw = random()
        if draw < birth:
            return "give_birth"
        if draw < birth + death:
            return "die"
        return random.choice(MOVES)

    return torus_model(grid, timestep)
