"""Update unknown parameters given a trajectory: Metropolis within random-scan Gibbs, on the unbounded scale."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxabm.kernels.metropolis import gibbs, metropolis_hastings
from jaxabm.kernels.streams import Key, jax_key
from jaxabm.numerics import Array
from jaxabm.posterior.density import Posterior

UPDATES_PER_UNKNOWN = 6
_TARGET_ACCEPTANCE = 0.44


def update_parameters(
    posterior: Posterior, key: Key, acts: Array, vector: Array, free: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """New parameters, the same on their unbounded scale, and how many proposals each unknown accepted."""
    census, parameters = posterior.census(acts), posterior.parameters
    # No violations, except while a chain still looks for its start.
    tolerated = posterior.score(census, vector).violations

    def log_weight(point: Array) -> Array:
        score = posterior.score(census, parameters.with_free(vector, point))
        return jnp.where(score.violations <= tolerated, score.log_weight + parameters.log_prior(point), -jnp.inf)

    def redraw(redraw_key: Array, point: Array, index: Array) -> Array:
        def propose(proposal_key: Array, current: Array) -> tuple[Array, Array]:
            return current.at[index].add(scales[index] * jax.random.normal(proposal_key)), 0.0

        return metropolis_hastings(redraw_key, point, log_weight, propose)[0][index]

    def update(point: Array, update_key: Array) -> tuple[Array, Array]:
        updated = gibbs(update_key, point, redraw)
        return updated, updated != point

    free, accepted = jax.lax.scan(
        update, free, jax.random.split(jax_key(key, purpose=0), UPDATES_PER_UNKNOWN * len(free))
    )
    return parameters.with_free(vector, free), free, accepted.sum(0)


def tune_scales(scales: np.ndarray, acceptance: np.ndarray) -> np.ndarray:
    """For a normal target, acceptance is 2 / pi * arctan(2 sd / scale): solve that for the best scale."""
    ratio = np.tan(np.pi / 2 * np.clip(acceptance, 0.05, 0.9)) / np.tan(np.pi / 2 * _TARGET_ACCEPTANCE)
    return np.clip(scales * ratio, 1e-6, 20.0)
