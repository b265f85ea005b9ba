import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln

from jaxabm.numerics import log_factorial


@pytest.mark.filterwarnings("error")
def test_log_factorial_follows_the_callers_precision():
    counts = np.arange(200)
    with jax.enable_x64(True):
        # While this trace lives, JAX remembers its constants' precision.
        traced = jax.make_jaxpr(log_factorial)(jnp.asarray(counts))
        assert np.allclose(log_factorial(jnp.asarray(counts)), gammaln(counts + 1), rtol=1e-14, atol=0)
    assert traced.out_avals[0].dtype == np.float64
    assert jax.jit(log_factorial)(jnp.asarray(counts)).dtype == np.float32
