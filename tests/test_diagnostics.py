from types import SimpleNamespace

import numpy as np
import pytest

from jaxabm.ensemble import diagnostics
from jaxabm.ensemble.chains import superchains
from jaxabm.ensemble.draws import Thinned
from jaxabm.results.summary import judge, summarise


def independent(chains=64, draws=100):
    return np.random.default_rng(0).poisson(3, (1, chains, draws)).astype(float)


def problems(draws):
    return " ".join(diagnostics.find_problems(draws, diagnostics.diagnose(draws), ["x"], 400))


@pytest.mark.parametrize("chains", [1, 4, 17, 64])
def test_independent_draws_pass(chains):
    assert problems(independent(chains, 6400 // chains)) == ""


def test_chains_that_disagree_fail():
    assert "disagree" in problems(independent() + 2 * (np.arange(64) % 2)[:, None])


def test_a_memory_of_the_start_that_plain_rhat_misses_fails():
    found = problems(independent(256, 200) + 0.3 * (superchains(256) % 2)[:, None])
    assert "remember" in found
    assert "disagree" not in found


def test_a_drift_that_all_chains_share_fails():
    assert "drifting" in problems(independent(256) + 0.6 * np.exp(-np.arange(100) / 15))


def test_frozen_chains_fail():
    assert "effective samples" in problems(np.repeat(independent(draws=1), 100, axis=2))


@pytest.mark.parametrize("draws", [independent(), np.ones((1, 64, 100))], ids=["varying", "constant"])
def test_a_chain_that_never_moved_is_never_converged(draws):
    def verdict(moves):
        kernel = SimpleNamespace(name="worm", faults=lambda tallies: [])
        schedule = SimpleNamespace(
            progress=SimpleNamespace(cut_short=False, borrowed_starts=0),
            ensemble=SimpleNamespace(kernel=kernel, size=64, scales=[], tallies=lambda: None),
            plan=SimpleNamespace(target_ess=400, draws=None),
            since_mark=lambda counter: moves,
            is_determined=lambda: False,
        )
        return judge(schedule, draws, summarise(draws, lambda quantity, value: False), ["x"])

    assert verdict(np.ones(64)).converged
    assert "1 of 64 chains never moved" in str(verdict(np.arange(64)))
    assert not verdict(np.zeros(64)).converged


def test_a_constant_gets_no_effective_sample_size():
    table = summarise(np.ones((1, 4, 50)), lambda quantity, value: False)
    assert np.isnan(table["ess_bulk"]).all()
    assert table["status"][0] == "never varied"


def test_stored_draws_stay_bounded_and_evenly_spaced():
    store = Thinned(most_bytes=800)
    for draw in range(10_000):
        store.offer(number=np.array([draw]))
        assert len(store) <= 100
    assert len(store) >= 50
    assert np.array_equal(store["number"][0], store.numbers)
