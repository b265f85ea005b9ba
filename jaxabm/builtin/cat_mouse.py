"""Cats wander between two sides; a mouse moves exactly when a cat is on its side."""

from typing import Any

from jaxabm.model.definition import Model

OTHER_SIDE = {"left": "right", "right": "left"}


def cat_mouse() -> Model:
    def timestep(agent: Any, others: Any, random: Any, p: Any) -> str:
        if agent.species == "cat":
            return "move" if random() < p.cat_move else "stay"
        return "move" if others.count(species="cat", side=agent.side) > 0 else "stay"

    return Model(
        axes={"species": ["cat", "mouse"], "side": ["left", "right"]},
        acts={"move": lambda agent: agent.replace(side=OTHER_SIDE[agent.side]), "stay": lambda agent: agent},
        timestep=timestep,
        parameters={"cat_move": "probability"},
    )
