"""Data for tests of counts and shares."""

import numpy as np
import pandas as pd
from scipy.special import expit


def visits(n=360, seed=0):
    """Return counts y and shares s, where x is endogenous and z0 and z1 move it."""
    rng = np.random.default_rng(seed)
    w, z0, z1, v, e = rng.normal(size=(5, n))
    a, b, c = np.arange(n) % 12, rng.integers(5, size=n), rng.integers(3, size=n)
    x, exposure = (z0 + z1 + v) / 2 + a / 12, rng.normal(0, 0.3, n)
    index = 0.4 * x - 0.3 * w + 0.3 * (v + e) + b / 5 + exposure
    columns = {"x": x, "w": w, "z0": z0, "z1": z1, "a": a, "b": b, "c": c}
    return pd.DataFrame(columns).assign(
        y=rng.poisson(np.exp(index)),
        s=rng.binomial(4, expit(index)) / 4,
        exposure=exposure,
        year=2000.0 + rng.integers(20, size=n),
        weight=rng.uniform(0.5, 2, n),
        group=rng.integers(24, size=n),
    )


def slopes(fit, names=("w", "x")):
    """Return the estimates and standard errors of some parameters."""
    places = [fit.param_names_.index(name) for name in names]
    return np.array([fit.params_[places], fit.std_errors_[places]])
