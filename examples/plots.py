"""
Every plot
==========

Draw every display into one picture. Give a path to save it.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skgmm import GMMRegressor, LinearFactorModel, SMMEstimator, plot
from skgmm.datasets import make_iv, make_time_series_iv
from skgmm.inference import robust_confidence_set, stability_test
from skgmm.model_selection import MomentSearchCV
from skgmm.moments import Powers
from skgmm.resampling import bootstrap, monte_carlo

X, y = make_time_series_iv(1000, as_frame=True, random_state=0)
gmm = GMMRegressor(
    endogenous="x", instruments=["z0", "z1", "z2", "z3"], kernel="bartlett"
)
ols = GMMRegressor(exogenous="x", kernel="bartlett")
sample = np.random.default_rng(0).gamma(9, 1 / 3, size=(1000, 1))
smm = SMMEstimator(
    lambda params, shocks, X: params[0] + params[1] * shocks,
    Powers([1, 2, 3, 4], center=True),
    start={"mu": 2, "sigma": 1},
    moments=[0, 1],
    random_state=0,
)
weak = make_iv(300, strength=0.06, endogeneity=0.8, as_frame=True, random_state=0)
finite = clone(gmm).set_params(inference="finite-sample")
study = monte_carlo(
    {"textbook": gmm, "finite-sample": finite},
    lambda rng: make_time_series_iv(250, as_frame=True, random_state=rng),
    {"x": 1},
    n_replications=300,
    random_state=0,
)

search = MomentSearchCV(clone(smm).set_params(moments=None), "forward", refit=False)

figure, axes = plt.subplots(3, 4, figsize=(23, 12), layout="constrained")
ax = iter(axes.flat)
plot.EstimatesDisplay.from_estimators(
    {"OLS": ols.fit(X, y), "GMM": gmm.fit(X, y)}, ax=next(ax)
)
plot.MomentFitDisplay.from_estimator(smm.fit(sample), ax=next(ax))
plot.SensitivityDisplay.from_estimator(gmm, ax=next(ax))
plot.ObjectiveDisplay.from_estimator(
    smm, sample, params=["mu", "sigma"], n_points=15, ax=next(ax)
)
plot.BandwidthDisplay.from_estimator(
    gmm, X, y, bandwidths=[0, 1, 3, 7, 15, 31, 63, 127], ax=next(ax)
)
plot.ConfidenceSetDisplay.from_result(
    robust_confidence_set(clone(gmm).set_params(kernel=None), *weak), ax=next(ax)
)
plot.BootstrapDisplay.from_result(
    bootstrap(gmm, X, y, n_resamples=499, random_state=0), ax=next(ax)
)
plot.CoverageDisplay.from_result(study, ax=next(ax))
plot.MomentSearchDisplay.from_search(search.fit(sample), n_best=6, ax=next(ax))
grid = {"instruments": [["z0"], ["z0", "z1"], ["z0", "z1", "z2", "z3"]]}
iv = clone(gmm).set_params(exogenous=[], scoring="precision")
plot.SearchDisplay.from_search(GridSearchCV(iv, grid).fit(X, y), ax=next(ax))
factor, noise = np.split(np.random.default_rng(0).normal(0.2, size=(600, 9)), [1], 1)
returns = factor * np.linspace(0.5, 2, 8) + noise - 0.2
plot.PricingErrorDisplay.from_estimator(
    LinearFactorModel().fit(factor, returns), ax=next(ax)
)
broken = y + 0.6 * X["x"] * (X.index >= 600)
plot.StabilityDisplay.from_result(stability_test(gmm, X, broken), ax=next(ax))

for path in sys.argv[1:]:
    figure.savefig(path, dpi=70)
print(f"Drew {axes.size} displays.")
plt.show()
