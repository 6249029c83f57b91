"""Turns the recorded results of Stata, R and others into calls of the public API."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from skgmm import DynamicPanelGMM, GMMRegressor, NonlinearGMM, SMMEstimator, SystemGMM
from skgmm.covariance import ClusterCovariance, HACCovariance, RobustCovariance

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "reference"
MORE = ["absorbed", "leverage", "gel", "dynamic_panel", "factor_models"]


def load_cases():
    files = sorted((FOLDER / "expected").glob("*.json"))
    files += [FOLDER / "expected" / "more" / f"{name}.json" for name in MORE] * bool(
        files
    )
    return [case for file in files for case in json.loads(file.read_text())["cases"]]


def load_further(name):
    file = FOLDER / "further" / "expected" / f"{name}.json"
    return json.loads(file.read_text())["cases"] if file.exists() else []


def data(case):
    return pd.read_csv(FOLDER / case["data"])


def lag_offset(case):
    """The cases state b in k(j / b); our bandwidth counts lags."""
    return 0 if case["kernel"] in ("quadratic_spectral", "truncated") else 1


def covariance(case, form, width=None):
    center = bool(case["center"])
    if form == "homoskedastic":
        return form
    if form == "cluster":
        return ClusterCovariance(center=center)
    if form in ("robust", None):
        return RobustCovariance(center=center)
    bandwidth, weights = case["bandwidth"], case["bandwidth_weights"]
    if isinstance(bandwidth, str):
        weights = weights or np.ones(width)
    else:
        bandwidth -= lag_offset(case)
    return HACCovariance(
        case["kernel"],
        bandwidth,
        prewhiten=bool(case["prewhiten"]),
        bandwidth_weights=weights,
        center=center,
    )


def shared_options(case):
    kind = case["estimator"] or "two_step"
    k_class = {
        "liml": "liml",
        "fuller": "fuller",
        "kclass": (case["options"] or {}).get("kappa"),
    }
    weighting = "one-step" if kind in ("ols", "2sls", *k_class) else kind
    inference_form = case["covariance"] or case["weighting"]
    options = {
        "weighting": weighting,
        "covariance": covariance(case, inference_form),
        "clusters": case["cluster"] or None,
        "time": case["time"],
        "variance": case["se_form"] or "sandwich",
        "inference": "asymptotic" if case["dof"] in ("none", None) else "dof",
        "initial_weight": "identity" if case["first_weight"] == "identity" else "auto",
        "weight_type": "sampling" if case["weight_type"] == "analytic" else "frequency",
    }
    if kind in k_class:
        return options | {"k_class": k_class[kind]}
    weight_form = case["weighting"]
    if weight_form not in (None, inference_form):
        options["weight_covariance"] = covariance(case, weight_form)
    return options


def linear(case):
    frame = data(case)
    model = GMMRegressor(
        exogenous=case["exog"],
        endogenous=case["endog"],
        instruments=case["instruments"],
        fit_intercept=case["intercept"],
        **shared_options(case),
    )
    return model, frame.drop(columns=case["y"]), frame[case["y"]]


def system(case):
    names = dict.fromkeys(name.split(":")[0] for name in case["param_names"])
    keys = {
        "y": "y",
        "exog": "exogenous",
        "endog": "endogenous",
        "instruments": "instruments",
    }
    equations = {
        name: {ours: equation[theirs] for theirs, ours in keys.items()}
        for name, equation in zip(names, case["equations"], strict=True)
    }
    return SystemGMM(equations, **shared_options(case)), data(case), None


def truncated_normal(params, support):
    """Return the mean, the variance and the distribution function."""
    mu, sigma = params
    ends = (np.array(support) - mu) / sigma
    density, mass = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi), np.diff(ndtr(ends))[0]
    shift = -np.diff(density)[0] / mass
    variance = sigma**2 * (1 - np.diff(ends * density)[0] / mass - shift**2)
    return (
        mu + sigma * shift,
        variance,
        lambda x: ndtr((np.array(x) - mu) / sigma) / mass,
    )


def in_bins(y, edges):
    return ((edges[:-1] <= y[:, None]) & (y[:, None] < edges[1:])).astype(float)


def nonlinear_functions(case):
    options, regressors = case["options"], case["exog"] + case["endog"]

    def index(params, X):
        return params[0] + X[regressors].to_numpy() @ params[1:]

    def euler_crra(params, X, y):
        growth, ret = X[options["consumption_ratio"]], X[options["gross_return"]]
        return params[0] * growth ** (params[1] - 1) * ret - 1

    def linear_sdf(params, X, y):
        kernel = 1 - X[options["factors"]].to_numpy() @ params
        return X[options["returns"]].to_numpy() * kernel[:, None]

    def factor_premia(params, X, y):
        f = X[options["factors"]].to_numpy()
        errors = (
            X[options["returns"]].to_numpy() - (f - params[4] + params[3]) * params[:3]
        )
        return np.hstack([errors, errors * f, f - params[4]])

    def truncnorm_mean_var(params, X, y):
        mean, variance, _ = truncated_normal(params, options["support"])
        y = y.to_numpy()
        return np.column_stack(
            [(y - mean) / y.mean(), ((y - mean) ** 2 - variance) / y.var()]
        )

    def truncnorm_bins(params, X, y):
        bins = in_bins(y.to_numpy(), options["edges"])
        shares = np.diff(
            truncated_normal(params, options["support"])[2](options["edges"])
        )
        return (bins - shares) / bins.mean(axis=0)

    residuals = {
        "euler_crra": euler_crra,
        "exp_additive": lambda params, X, y: y - np.exp(index(params, X)),
        "exp_multiplicative": lambda params, X, y: y * np.exp(-index(params, X)) - 1,
    }
    if case["model"] in residuals:
        instruments = case["exog"] + case["instruments"]
        return {"residual_func": residuals[case["model"]], "instruments": instruments}
    moments = (linear_sdf, factor_premia, truncnorm_mean_var, truncnorm_bins)
    return {"moment_func": {f.__name__: f for f in moments}[case["model"]]}


def nonlinear(case):
    frame = data(case).select_dtypes("number").dropna(axis=1)
    model = NonlinearGMM(
        start=case["start"], **nonlinear_functions(case), **shared_options(case)
    )
    return model, frame, frame[case["y"]] if case["y"] else None


def brock_mirman(params, shocks, X):
    alpha, rho, mu, sigma = params
    z, k = np.full(len(shocks), mu), np.full(len(shocks), X[:, 1].mean())
    paths = []
    for shock in ndtri(shocks).T:
        z = rho * z + (1 - rho) * mu + sigma * shock
        y = np.exp(z) * k**alpha
        paths.append([(1 - 0.99 * alpha) * y, k, y])
        k = 0.99 * alpha * y
    return np.transpose(paths, (2, 0, 1))


def brock_mirman_statistics(X, y):
    c, k, output = X.T
    correlations = np.corrcoef(c[1:], c[:-1])[0, 1], np.corrcoef(c, k)[0, 1]
    return np.array(
        [c.mean(), k.mean(), (c / output).mean(), output.var(), *correlations]
    )


def smm(case):
    options, frame = case["options"], data(case)

    def truncnorm(params, shocks, X):
        low, high = ndtr((np.array(options["support"]) - params[0]) / params[1])
        return params[0] + params[1] * ndtri(low + shocks * (high - low))

    if case["model"] == "brock_mirman":
        X, functions = (
            frame[["c", "k", "y"]].to_numpy(),
            (brock_mirman, brock_mirman_statistics),
        )
    else:
        statistics = {
            "mean_var": lambda X, y: np.array([X.mean(), X.var()]),
            "bins": lambda X, y: in_bins(X[:, 0], options["edges"]),
            "powers": lambda X, y: (X / 100) ** [1, 2, 3],
        }
        X, functions = (
            frame[[case["y"]]].to_numpy(),
            (truncnorm, statistics[options["statistics"]]),
        )
    uniform = np.random.RandomState(options["seed"]).uniform(
        size=(len(X), options["n_sim"])
    )
    start, optimal = (
        dict(zip(case["param_names"], case["start"], strict=True)),
        case["first_weight"] == "optimal",
    )
    model = SMMEstimator(
        *functions,
        shocks=uniform.T,
        vectorized=True,
        start=start,
        bounds=options.get("bounds"),
        restrictions=start if case["estimator"] == "evaluate" else None,
        weighting="two-step" if optimal else "one-step",
        initial_weight="auto" if optimal else case["first_weight"],
        random_state=0,
    )
    return model, X, None


def dynamic_panel(case):
    options = case["options"]
    both = options["time_dummies"] and options["time_instruments"] == "stacked"
    return DynamicPanelGMM(
        dependent=case["y"],
        entity=options["unit"],
        time=case["time"],
        exogenous=case["exog"],
        endogenous=case["endog"],
        gmm_instruments={g["variable"]: g["lags"] for g in options["gmm"]},
        collapse=options["collapse"],
        system=options["system"],
        transform={"fd": "difference", "fod": "orthogonal"}[options["transform"]],
        time_effects="both" if both else options["time_dummies"],
        initial_weight={3: "auto", 2: "block-diagonal", 1: "identity"}[options["h"]],
        weighting=case["estimator"],
        missing="drop",
    )
