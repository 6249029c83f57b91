"""
Quick start
===========

Linear GMM, nonlinear GMM, SMM and a bandwidth search, on real data.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV

from skgmm import GMMRegressor, NonlinearGMM, SMMEstimator
from skgmm.datasets import load_mroz, load_us_macro
from skgmm.metrics import precision_scorer
from skgmm.moments import Autocovariances, Powers

print("1. The return to schooling, with the parents' schooling as instruments\n")
X, y = load_mroz(return_X_y=True, as_frame=True)
schooling = GMMRegressor(
    endogenous="educ",
    instruments=["motheduc", "fatheduc"],
    exogenous=["exper", "expersq"],
)
print(schooling.fit(X, y).summary())

print("\n\n2. A consumption Euler equation for the US treasury bill\n")
macro = load_us_macro(as_frame=True).frame
consumption = macro.realcons / macro["pop"]
rates = pd.DataFrame(
    {
        "growth": consumption / consumption.shift(),
        "ret": (1 + macro.tbilrate.shift() / 400) * macro.cpi.shift() / macro.cpi,
    }
)
rates = rates.join(rates.shift().add_suffix("_lag")).dropna()


def euler(params: np.ndarray, X: pd.DataFrame, y: None) -> pd.Series:
    discount, risk_aversion = params
    return discount * X["growth"] ** -risk_aversion * X["ret"] - 1


preferences = NonlinearGMM(
    residual_func=euler,
    instruments=["growth_lag", "ret_lag"],
    start={"discount": 1, "risk_aversion": 1},
    kernel="bartlett",
    bandwidth=4,
)
print(preferences.fit(rates).summary())

print("\n\n3. An AR(1) for US output growth, by simulation\n")


def simulator(params: np.ndarray, shocks: np.ndarray, X: pd.DataFrame) -> np.ndarray:
    mean, persistence, sigma = params
    return mean + lfilter([sigma], [1, -persistence], shocks)


growth = pd.DataFrame({"growth": 400 * np.log(macro.realgdp).diff().dropna()})
output = SMMEstimator(
    simulator,
    Powers([1]) + Autocovariances([0, 1, 2]),
    start={"mean": 0, "persistence": 0, "sigma": 1},
    bounds={"persistence": (-0.99, 0.99), "sigma": (0, None)},
    burn_in=100,
    kernel="bartlett",
    random_state=0,
)
print(output.fit(growth).summary())

print("\n\n4. The Euler equation's bandwidth, by cross-validation\n")
search = GridSearchCV(
    preferences, {"bandwidth": [0, 3, 7, 15, 31]}, scoring=precision_scorer
)
results = search.fit(rates).cv_results_
print(
    pd.DataFrame(
        {"bandwidth": results["param_bandwidth"], "score": results["mean_test_score"]}
    )
)
print("Best:", search.best_params_)
