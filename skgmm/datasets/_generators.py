"""Simulated data whose parameters are known."""

from typing import Any

import numpy as np
import scipy

from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, optional_import


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def _check_correlation(option: str, value: float) -> float:
    if not -1 < value < 1:
        raise ValueError(
            f"`{option}` must lie strictly between -1 and 1; got {value!r}."
        )
    return value


def _autoregress(noise: Array, rho: float) -> Array:
    """Turn standard normal rows into a stationary AR(1) of variance one."""
    noise[1:] *= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1.0], [1.0, -rho], noise, axis=0)


def _frame(X: Array, names: list[str]) -> Any:
    return optional_import("pandas", "as_frame=True", "examples").DataFrame(
        X, columns=names
    )


def _linear(
    series: Array,
    strength: float,
    endogeneity: float,
    heteroskedastic: bool,
    as_frame: bool,
) -> tuple[Any, Any]:
    r, Z = _check_correlation("endogeneity", endogeneity), series[:, 2:]
    total = Z.sum(axis=1)
    x = strength * total + series[:, 0]
    u = r * series[:, 0] + np.sqrt(1 - r**2) * series[:, 1]
    if heteroskedastic:
        u = u * np.sqrt(0.2 + 0.8 * total**2 / Z.shape[1])
    X, y = np.column_stack([x, Z]), x + u
    if not as_frame:
        return X, y
    frame = _frame(
        np.column_stack([X, y]), ["x", *(f"z{j}" for j in range(Z.shape[1])), "y"]
    )
    return frame.iloc[:, :-1], frame["y"]


def make_iv(
    n_samples: int = 500,
    *,
    n_instruments: int = 4,
    strength: float = 0.5,
    endogeneity: float = 0.5,
    heteroskedastic: bool = False,
    as_frame: bool = False,
    random_state: Any = None,
) -> tuple[Any, Any]:
    """Simulate y = x + u with an endogenous x: intercept 0 and slope 1.

    x is `strength` times the sum of standard normal instruments, plus a standard
    normal error that has correlation `endogeneity` with u.

    Parameters
    ----------
    n_samples : int, default=500
        Number of rows.
    n_instruments : int, default=4
        Number of instruments.
    strength : float, default=0.5
        The first-stage F is about 1 + n_samples * strength**2.
    endogeneity : float, default=0.5
        Correlation of the two errors.
    heteroskedastic : bool, default=False
        Whether u's variance grows with the squared sum of the instruments.
    as_frame : bool, default=False
        Whether to return pandas objects, with columns "x", "z0", "z1", ...
    random_state : int, Generator or RandomState, default=None
        Seeds the draws.

    Returns
    -------
    X : array of shape (n_samples, 1 + n_instruments)
        x, then the instruments.
    y : array of shape (n_samples,)
        The target.

    Examples
    --------
    >>> from skgmm.datasets import make_iv
    >>> make_iv(100, random_state=0)[0].shape
    (100, 5)
    """
    shape = (
        check_count("n_samples", n_samples),
        2 + check_count("n_instruments", n_instruments),
    )
    series = _generator(random_state).standard_normal(shape)
    return _linear(series, strength, endogeneity, heteroskedastic, as_frame)


def make_time_series_iv(
    n_samples: int = 500,
    *,
    autocorrelation: float = 0.7,
    n_instruments: int = 4,
    strength: float = 0.5,
    endogeneity: float = 0.5,
    as_frame: bool = False,
    random_state: Any = None,
) -> tuple[Any, Any]:
    """Simulate :func:`make_iv` with instruments and errors that are AR(1).

    Parameters
    ----------
    n_samples : int, default=500
        Number of periods.
    autocorrelation : float, default=0.7
        That of every instrument and error.
    n_instruments, strength, endogeneity, as_frame, random_state
        As in :func:`make_iv`.

    Returns
    -------
    X, y
        As in :func:`make_iv`: the intercept is 0 and the slope 1.
    """
    shape = (
        check_count("n_samples", n_samples),
        2 + check_count("n_instruments", n_instruments),
    )
    rho = _check_correlation("autocorrelation", autocorrelation)
    series = _autoregress(_generator(random_state).standard_normal(shape), rho)
    return _linear(series, strength, endogeneity, False, as_frame)


def make_euler(
    n_samples: int = 500,
    *,
    discount: float = 0.98,
    risk_aversion: float = 2.0,
    as_frame: bool = False,
    random_state: Any = None,
) -> Any:
    """Simulate consumption growth and returns that obey an Euler equation.

    ``discount * growth**-risk_aversion * ret - 1`` has mean zero given the past.
    Log growth is AR(1) at 0.6, with mean 0.02 and standard deviation 0.05.

    Parameters
    ----------
    n_samples : int, default=500
        Number of periods.
    discount : float, default=0.98
        The true discount factor.
    risk_aversion : float, default=2.0
        The true relative risk aversion.
    as_frame, random_state
        As in :func:`make_iv`.

    Returns
    -------
    array of shape (n_samples, 4)
        The gross rates "growth" and "ret", then "growth_lag" and "ret_lag".
    """
    n, rng = check_count("n_samples", n_samples), _generator(random_state)
    state = _autoregress(rng.standard_normal(n + 2), 0.6)
    log_growth, expected = 0.02 + 0.05 * state[1:], 0.02 + 0.03 * state[:-1]
    surprise = 0.5 * (log_growth - expected) + 0.04 * rng.standard_normal(n + 1)
    # The discounted return is lognormal, so half its variance sets its mean to one.
    variance = 0.04**2 * ((0.5 - risk_aversion) ** 2 + 1)
    log_return = risk_aversion * expected - np.log(discount) - variance / 2 + surprise
    rates = np.exp(np.column_stack([log_growth, log_return]))
    X = np.hstack([rates[1:], rates[:-1]])
    return _frame(X, ["growth", "ret", "growth_lag", "ret_lag"]) if as_frame else X


def make_dynamic_panel(
    n_entities: int = 500,
    n_periods: int = 7,
    *,
    persistence: float = 0.5,
    slope: float = 1.0,
    effect_std: float = 1.0,
    as_frame: bool = True,
    random_state: Any = None,
) -> Any:
    """Simulate y = persistence * (y a period earlier) + slope * x + effect + error.

    The error is standard normal, and x an exogenous AR(1) at 0.5 with variance one.
    Each unit starts from its stationary distribution, so system GMM is valid too.

    Parameters
    ----------
    n_entities, n_periods : int, default=500 and 7
        Numbers of units, and of rows for each.
    persistence, slope : float, default=0.5 and 1.0
        The true coefficients.
    effect_std : float, default=1.0
        The standard deviation of the unit effects.
    as_frame : bool, default=True
        Whether to return a pandas frame, and not an array.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws.

    Returns
    -------
    data frame of shape (n_entities * n_periods, 4)
        The columns "unit", "time", "y" and "x".
    """
    N, T = check_count("n_entities", n_entities), check_count("n_periods", n_periods)
    rho, rng = _check_correlation("persistence", persistence), _generator(random_state)
    x = _autoregress(rng.standard_normal((T, N)), 0.5)
    shocks = slope * x + rng.standard_normal((T, N))
    # The first y has its stationary covariance with x, and its stationary variance.
    shared = slope / (1 - 0.5 * rho)
    variance = (slope * shared * (1 + 0.5 * rho) + 1) / (1 - rho**2)
    shocks[0] = shared * x[0] + np.sqrt(variance - shared**2) * rng.standard_normal(N)
    y = scipy.signal.lfilter([1.0], [1.0, -rho], shocks, axis=0)
    y += effect_std * rng.standard_normal(N) / (1 - rho)
    unit, time = np.divmod(np.arange(N * T), T)
    X = np.column_stack([unit, time + 1, y.T.ravel(), x.T.ravel()])
    if not as_frame:
        return X
    return _frame(X, ["unit", "time", "y", "x"]).astype({"unit": int, "time": int})
