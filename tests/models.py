"""Small models that many tests share. They live in a module so that they pickle."""

import numpy as np
import pandas as pd

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator

Z = [1, 2, 3, 4]


def iv(**options):
    return GMMRegressor(**{"endogenous": [0], "instruments": Z} | options)


def first(X):
    return np.asarray(X)[:, 0].astype(float)


def line(params, X):
    return params[0] + params[1] * first(X)


def line_residual(params, X, y):
    return np.asarray(y) - line(params, X)


def nonlinear_iv(**options):
    defaults = {"predict_func": line, "instruments": Z, "start": {"const": 0, "x0": 0}}
    return NonlinearGMM(**defaults | options)


def noisy_line(params, shocks, X):
    return line(params, X) + shocks


def outcome(X, y):
    return y


def smm_iv(**options):
    defaults = {"instruments": Z, "start": {"const": 0, "x0": 0}, "random_state": 0}
    return SMMEstimator(noisy_line, outcome, **defaults | options)


def location_scale(params, shocks, X):
    return params[0] + params[1] * shocks


def powers(X, y):
    x = first(X)
    return np.column_stack([x, x * x, x * x * x])


def normal_smm(moment_func=powers, simulator=location_scale, **options):
    defaults = {"start": {"mu": 0, "sigma": 1}, "random_state": 0}
    return SMMEstimator(simulator, moment_func, **defaults | options)


def normal_sample(n=500, seed=0):
    return np.random.default_rng(seed).normal(1, 1, size=(n, 1))


def euler(params, X, y):
    X = np.asarray(X)
    return params[0] * X[:, 0] ** -params[1] * X[:, 1] - 1


def euler_gmm(**options):
    defaults = {"instruments": [2, 3], "start": {"discount": 1, "risk_aversion": 1}}
    return NonlinearGMM(residual_func=euler, **defaults | options)


def with_labels(X, size=10):
    """Append a column that numbers runs of `size` rows."""
    return np.column_stack([X, np.arange(len(X)) // size])


def within_monte_carlo_error(hits, rate):
    """Allow 3.3 standard errors, which a right method exceeds once in 1000."""
    return abs(np.mean(hits) - rate) <= 3.3 * np.sqrt(rate * (1 - rate) / len(hits))


def uneven_panel():
    """Return 30 firms in 8 years, by formulas from which R can make the same."""
    i = np.arange(240)
    labels = {"firm": i // 8, "year": 2001 + i % 8, "ind": i // 8 % 5}
    frame = pd.DataFrame(labels | {"g": i * i % 11 + i % 2, "h": i * 7 % 13})
    frame = frame.assign(x=np.sin(i**2), w=np.cos(i**3 % 101), z=np.sin(3 * i**2 + 1))
    frame["s"] = np.exp(1.5 * np.sin(7 * i**2))
    frame["e"] = frame["z"] + np.cos(5 * i**2)
    frame["y"] = frame["x"] + frame["e"] + np.sin(11 * i**2) * (1 + frame["w"])
    return frame.assign(k=frame["w"] * (frame["firm"] > 9))
