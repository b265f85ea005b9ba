"""A well-mixed epidemic: susceptible, infected, recovered."""

from typing import Any

import numpy as np

from jaxabm.model.definition import Model


def sir() -> Model:
    def timestep(agent: Any, others: Any, random: Any, p: Any) -> str:
        if agent.status == "S" and random() < 1 - np.exp(-p.infection_rate * others.count(status="I") * p.dt):
            return "fall_ill"
        if agent.status == "I" and random() < 1 - np.exp(-p.recovery_rate * p.dt):
            return "recover"
        return "stay"

    return Model(
        axes={"status": ["S", "I", "R"]},
        acts={
            "stay": lambda agent: agent,
            "fall_ill": lambda agent: agent.replace(status="I"),
            "recover": lambda agent: agent.replace(status="R"),
        },
        timestep=timestep,
        parameters={"infection_rate": "rate", "recovery_rate": "rate"},
    )
