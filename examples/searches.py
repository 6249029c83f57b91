"""
Choosing by cross-validation
============================

Choose a bandwidth, instruments and moments for US data, and plot the scores with
their spread over the folds.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV

from skgmm import GMMRegressor, SMMEstimator
from skgmm.datasets import load_us_macro
from skgmm.metrics import make_precision_scorer, precision_scorer
from skgmm.moments import Autocovariances, Powers
from skgmm.plot import SearchDisplay

macro = load_us_macro(as_frame=True).frame[1:]
figure, axes = plt.subplots(3, figsize=(9, 8), layout="constrained")

# The bandwidth, for inflation on unemployment.
phillips = GMMRegressor(formula="infl ~ unemp")
grid = {"bandwidth": [0, 1, 2, 4, 8, 16, 32]}
search = GridSearchCV(phillips, grid, scoring=precision_scorer).fit(macro)
SearchDisplay.from_search(search, ax=axes[0])
andrews = phillips.set_params(bandwidth="andrews").fit(macro)
for name, fit in {"search": search.best_estimator_, "Andrews": andrews}.items():
    print(f"{name}: {fit.bandwidth_:.0f} lags, standard error {fit.std_errors_[1]:.3f}")

# The instruments, for the response of consumption growth to the real interest rate.
frame = pd.DataFrame(
    {"growth": 400 * np.log(macro["realcons"]).diff(), "rate": macro["realint"]}
)
lags = {f"{name}{j}": frame[name].shift(j) for j in (2, 3, 4, 5) for name in frame}
frame = frame.assign(**lags).dropna()
euler = GMMRegressor(endogenous="rate", exogenous=[], bandwidth=4)
sets = [["rate2"], ["rate2", "rate3"], list(lags)[1::2], list(lags)]
search = GridSearchCV(
    euler, {"instruments": sets}, scoring=make_precision_scorer(["rate"])
).fit(frame.drop(columns="growth"), frame["growth"])
SearchDisplay.from_search(search, ax=axes[1])
print(search.best_params_)


# The moments, for an autoregression of output growth.
def simulator(params: np.ndarray, shocks: np.ndarray, X: None) -> np.ndarray:
    mean, persistence, sigma = params
    return mean + lfilter([sigma], [1, -persistence], shocks)


output = SMMEstimator(
    simulator,
    Powers([1]) + Autocovariances([0, 1, 2, 3]),
    start={"mean": 3, "persistence": 0.3, "sigma": 3},
    bounds={"persistence": (-0.99, 0.99), "sigma": (0, None)},
    n_simulations=5,
    burn_in=100,
    bandwidth=4,
    scoring="precision",
    random_state=0,
)
growth = 400 * np.log(macro[["realgdp"]]).diff().dropna()
sets = [[0, 1, 2], [0, 1, 3], [0, 1, 2, 3], [0, 1, 2, 3, 4]]
search = GridSearchCV(output, {"moments": sets}).fit(growth)
SearchDisplay.from_search(search, ax=axes[2])
print(search.best_estimator_.summary().moments)
plt.show()
