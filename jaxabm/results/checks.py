"""Posterior predictive checks: how surprising each observation is."""

import numpy as np
import pandas as pd

from jaxabm.results.result import Result


def predictive_checks(result: Result) -> pd.DataFrame:
    """One row per observation, the most surprising first.

    `surprise` is twice the smaller tail of the replicated values, at most 1. Replicates of an exact count always
    match it, so such a row's `surprise` is 1.
    """
    facts, value = result.tree["constant_data"], result.tree["observed_data"]["value"].to_numpy()
    replicas = result.tree["posterior_predictive"]["value"].to_numpy().reshape(-1, len(value))
    tails = np.minimum((replicas <= value).mean(0), (replicas >= value).mean(0))
    low, high = np.quantile(replicas[:: max(1, len(replicas) // 2000)], [0.05, 0.95], axis=0, method="nearest")
    columns = {name: facts[name].to_numpy() for name in ("source", "subject", "exact")}
    columns |= {"value": value, "mean": replicas.mean(0), "q05": low, "q95": high, "surprise": np.minimum(2 * tails, 1)}
    return pd.DataFrame(columns).sort_values("surprise", kind="stable")
