"""The fits and files that each release stores, for later releases to open.

At a release, run `python stored_state.py` in this folder and commit the new
folder under compat/stored/. Never rewrite an older one.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from models import iv, nonlinear_iv, normal_smm, powers, smm_iv, with_labels
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

import skgmm
from skgmm import SystemGMM, covariance
from skgmm.metrics import moment_scorer
from skgmm.moments import BinShares, Powers
from skgmm.parameters import Simplex
from skgmm.resampling import bootstrap, monte_carlo

FOLDER = Path(__file__).parent / "compat" / "stored"


def evidence(fit, X, y):
    """Return numbers that between them use all of a fit's stored state."""
    if not hasattr(fit, "params_"):
        return [*fit.transform(X)[0], *fit.precision_[0], fit.score(X)]
    if isinstance(fit, skgmm.SequentialGMM):  # it has no one set of moments to score
        numbers = [*fit.conf_int().ravel(), *np.asarray(fit.influence(X, y))[0]]
        return [*numbers, *evidence(fit.first_, X, y), *fit.predict(X[:2])]
    numbers = [
        *fit.conf_int().ravel(),
        *fit.sensitivity().ravel(),
        moment_scorer(fit, X, y),
    ]
    numbers += [fit.j_test(form).pvalue for form in ("auto", "general", "final")]
    numbers += [fit.wald_test({0: 0}).pvalue, *skgmm.inference.std_error_growth(fit)[0]]
    numbers += [
        *fit.summary().moments["t"],
        *np.ravel(fit.predict(X[:2]) if y is not None else []),
    ]
    numbers += (
        [fit.ar_test(1).pvalue, *fit.difference_in_hansen()["pvalue"]]
        if hasattr(fit, "ar_test")
        else []
    )
    if isinstance(fit, skgmm.LinearFactorModel):
        numbers += [fit.hj_test().pvalue] if fit.method == "sdf" else []
        numbers += [*fit.alphas_std_errors_]
    if isinstance(fit, skgmm.GeneralizedLinearGMM):  # its formula holds the outcome
        numbers += [fit.n_separated_, *fit.predict(X[:2])]
    return [float(number) for number in numbers]


def checkpointed_fit(path, X, **options):
    shocks = X[:, 1:3].T
    return normal_smm(shocks=shocks, checkpoint=path, **options).fit(X[:, :1])


def checkpointed_bootstrap(path, X, y):
    return bootstrap(
        iv(weighting="one-step"), X, y, n_resamples=20, random_state=0, checkpoint=path
    )


def checkpointed_steps(path, X, **options):
    """Moments that are step functions, which take the derivative-free search."""
    options |= {"n_simulations": 4, "checkpoint": path}
    return normal_smm(BinShares(4), **options).fit(X[:, :1]).params_


def checkpointed_search(path, X, **options):
    model = normal_smm(n_simulations=2, checkpoint=path, **options)
    grid = {"moment_func": [powers, Powers()]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot compare fits")
        search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(X[:, :1])
    return search.cv_results_["mean_test_score"]


def checkpointed_study(path, X):
    def dgp(rng):
        return skgmm.datasets.make_iv(50, random_state=rng)

    options = {"n_replications": 5, "random_state": 0, "checkpoint": path}
    return monte_carlo(iv(), dgp, [0, 1], **options)["bias"]


FURTHER_CHECKPOINTS = {
    "steps.checkpoint": checkpointed_steps,
    "search.checkpoint": checkpointed_search,
    "study.checkpoint": checkpointed_study,
}


def models_of_frames(X, y):
    """Return models that store what they learnt of formulas, labels and holes."""
    frame = pd.DataFrame(X, columns=["x", "a", "b", "c", "d"])
    frame = frame.assign(y=y, g=[*"pqr"] * 40, t=range(120), w=1 + np.arange(120) % 3)
    holes = frame.assign(x=frame["x"].mask(frame["t"] % 17 == 5))
    text = "y ~ center(c) + g + lag(d) + [x ~ a + b]"
    numbers = ["x", "a", "b", "c", "d", "t"]
    return {
        "formula": (
            skgmm.GMMRegressor(formula=text, time="t", missing="drop"),
            frame,
            None,
        ),
        "categories": (
            iv(exogenous="g", categorical="g", missing="drop", inference="dof"),
            holes,
            y,
        ),
        "Fuller": (iv(k_class="fuller"), X, y),
        "empirical likelihood": (iv(weighting="el"), X, y),
        "incomplete NonlinearGMM": (
            nonlinear_iv(missing="drop", clusters="t"),
            holes[numbers],
            y,
        ),
        "calibrated SMMEstimator": (
            normal_smm(calibrated={"sigma": (2.0, 0.1)}),
            X[:, :1],
            None,
        ),
    }


def with_residual(first, X):
    return X.assign(residual=X["x"] - first.predict(X))


def normal_powers(params):
    mu, sigma = params
    return [mu, mu**2 + sigma**2, mu**3 + 3 * mu * sigma**2]


def share_moments(params, X, y):
    return (X[:, :1] < [-0.5, 0.5]) - params["shares"][:2].cumsum()


def further_models(X, y):
    """Return the models with steps, learners, panels, places or structured values."""
    frame = pd.DataFrame(X, columns=["x", "a", "b", "c", "d"])
    row = np.arange(120)
    frame = frame.assign(y=y, firm=row // 6, year=row % 6, region=row // 30)
    frame["count"] = np.round(np.exp(y / 3))
    gaps = X[:, 1:] + 2 * X[:, :1] + 1
    gaps[:30, 0] = np.nan
    linear, text = skgmm.GMMRegressor, "y ~ [x ~ a + b]"
    of_frame = {
        "GeneralizedLinearGMM": skgmm.GeneralizedLinearGMM(
            formula="count ~ [x ~ a + b] | firm", clusters="firm"
        ),
        "SequentialGMM": skgmm.SequentialGMM(
            linear(formula="x ~ a + b"),
            linear(formula="y ~ x + residual"),
            with_residual,
        ),
        "panel formula": linear(
            formula="y ~ L1.c + [x ~ a + b] | firm[year]", entity="firm", time="year"
        ),
        "places": linear(
            formula=text, covariance=covariance.SpatialCovariance(("c", "d"), cutoff=30)
        ),
        "survey": linear(
            formula=text, covariance=covariance.SurveyCovariance("region", "firm")
        ),
    }
    return {
        **{name: (model, frame, None) for name, model in of_frame.items()},
        "PartiallyLinearGMM": (
            skgmm.PartiallyLinearGMM(
                LinearRegression(), 0, instruments=[1, 2], cv=2, random_state=0
            ),
            X,
            y,
        ),
        "MinimumDistance": (
            skgmm.MinimumDistance(normal_powers, powers, start=[0, 1]),
            X[:, :1],
            None,
        ),
        "structured NonlinearGMM": (
            skgmm.NonlinearGMM(
                share_moments, start={"shares": Simplex([0.3, 0.3, 0.4])}
            ),
            X,
            None,
        ),
        "short assets": (skgmm.LinearFactorModel(missing="keep"), X[:, :1], gaps),
    }


def store(folder):
    X, y = skgmm.datasets.make_time_series_iv(120, autocorrelation=0.3, random_state=0)
    equations = {
        "a": {"y": 0, "exogenous": [1], "instruments": [2]},
        "b": {"y": 3, "exogenous": [4]},
    }
    models = {
        "GMMRegressor": (iv(kernel="bartlett", inference="finite-sample"), X, y),
        "SystemGMM": (SystemGMM(equations, covariance="homoskedastic"), X, None),
        "NonlinearGMM": (nonlinear_iv(covariance=covariance.VARCovariance()), X, y),
        "SMMEstimator": (normal_smm(Powers() + BinShares(2)), X[:, :1], None),
        "DynamicPanelGMM": (
            skgmm.DynamicPanelGMM(
                dependent=2, entity=0, time=1, exogenous=3, system=True
            ),
            skgmm.datasets.make_dynamic_panel(60, 4, as_frame=False, random_state=0),
            None,
        ),
        "LinearFactorModel": (
            skgmm.LinearFactorModel(method="sdf"),
            X[:, :1],
            X[:, 1:] + X[:, :1],
        ),
        "absorbing GMMRegressor": (
            iv(absorb=5, clusters=5, leverage="cr2"),
            with_labels(X, 4),
            y,
        ),
        "conditional SMMEstimator": (smm_iv(), X, y),
        **models_of_frames(X, y),
        **further_models(X, y),
        **{name: (getattr(covariance, name)(), X, None) for name in covariance.__all__},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "SpatialCovariance got no `coordinates`")
        fits = {name: (m.fit(*data), *data) for name, (m, *data) in models.items()}
    expected = {name: evidence(*fit) for name, fit in fits.items()}
    expected["fit.checkpoint"] = checkpointed_fit(
        folder / "fit.checkpoint", X
    ).params_.tolist()
    draws = checkpointed_bootstrap(folder / "bootstrap.checkpoint", X, y).draws
    expected["bootstrap.checkpoint"] = draws.tolist()
    for name, run in FURTHER_CHECKPOINTS.items():
        expected[name] = run(folder / name, X).tolist()
    # As plain columns, so that the file depends on no version of pandas.
    fits = {
        name: (fit, X.to_dict("list") if hasattr(X, "iloc") else X, y)
        for name, (fit, X, y) in fits.items()
    }
    (folder / "fits.pickle").write_bytes(pickle.dumps(fits, protocol=5))
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    # Pickles hold functions by their module's name, which must not be __main__.
    import stored_state

    (FOLDER / skgmm.__version__).mkdir(parents=True)
    stored_state.store(FOLDER / skgmm.__version__)
