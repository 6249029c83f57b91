"""Estimates with their standard errors, and functions of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from skgmm._callables.parameter_names import matching_params
from skgmm._callables.parameter_options import read_space
from skgmm._callables.transformations import read_transformation
from skgmm._optimize.propagation import slopes
from skgmm._optimize.space import ParameterSpace
from skgmm._results.bands import simultaneous_level
from skgmm._results.combinations import variances
from skgmm._results.hypothesis import HypothesisTest, critical_value
from skgmm._results.postestimation import wald_test
from skgmm._results.sampling_error import SamplingError
from skgmm._results.table import Table
from skgmm._utils.linalg import Array, finite, sandwich
from skgmm._utils.memory import require_memory
from skgmm._utils.validation import check_flag, check_level, listing

# Up to this many estimates, their covariance is formed at once.
FEW = 200


class Estimates(Table):
    """Estimates with standard errors, as from ``delta_method`` or :func:`stack`.

    Parameters
    ----------
    names : list of str
        What each estimate is of.
    estimate : ndarray of shape (m,)
        The estimates.
    cov : ndarray of shape (m, m)
        Their covariance.
    df : float, ndarray of shape (m,) or None
        Degrees of freedom of the t distribution; None for the normal.
    level : float, default=0.95
        Level of the intervals in the table.

    Attributes
    ----------
    std_errors : ndarray of shape (m,)
        Roots of the diagonal of `cov`.
    """

    _sandwich: tuple[Array, tuple[Array, Array] | None]
    # The `inference` of the fits behind them, which decides the F of a joint test.
    _inference = "dof"
    # What `origin_of` says of the fit behind them, for `compare`.
    _origin: dict[str, Any] | None = None

    def __init__(
        self,
        names: list[str],
        estimate: Array,
        cov: Array,
        df: Array | float | None,
        level: float = 0.95,
    ) -> None:
        self.estimate, self.cov, self.df = np.asarray(estimate), np.asarray(cov), df
        self._tabulate(names, self.cov.diagonal(), level)

    @classmethod
    def _of_sandwich(
        cls,
        names: list[str],
        estimate: Array,
        variances: Array,
        parts: tuple[Array, Array] | None,
        df: Array | float | None,
        inference: str,
    ) -> Self:
        """Take the covariance as its bread and meat, or None if it is unknown."""
        self = cls.__new__(cls)
        self.estimate, self.df, self._inference = estimate, df, inference
        self._sandwich = variances, parts
        if len(estimate) <= FEW:
            self.cov = self.cov  # formed now, and so stored as a plain array
        self._tabulate(names, variances, 0.95)
        return self

    @cached_property
    def cov(self) -> Array:
        """The covariance, which for many estimates is formed when first read."""
        variances, parts = self._sandwich
        count, unknown = len(variances), np.isnan(variances)
        require_memory(
            3.0 * count**2,
            f"The covariance of {count:,} estimates",
            "Use `std_errors`, or estimate fewer values at once.",
        )
        V = np.full((count, count), np.nan) if parts is None else sandwich(*parts)
        V[unknown] = V[:, unknown] = np.nan
        np.fill_diagonal(V, variances)
        return V

    def _tabulate(self, names: list[str], variances: Array, level: float) -> None:
        estimate, df = self.estimate, self.df
        self.std_errors = np.sqrt(np.maximum(variances, 0))
        ratio = estimate / np.where(self.std_errors > 0, self.std_errors, np.nan)
        tail = (
            special.ndtr(-np.abs(ratio))
            if df is None
            else special.stdtr(df, -np.abs(ratio))
        )
        half = critical_value(level, df) * self.std_errors
        lower, upper = estimate - half, estimate + half
        columns: dict[str, Any] = {"estimate": estimate, "std_error": self.std_errors}
        columns |= {"z" if df is None else "t": ratio}
        columns |= {"df": df} if isinstance(df, np.ndarray) else {}
        super().__init__(
            names, columns | {"pvalue": 2 * tail, "lower": lower, "upper": upper}
        )

    def _results(self) -> "Results":
        parts = vars(self).get("_sandwich", (None, None))[1]
        known = np.isfinite(self.std_errors)
        unrelated = bool(np.isnan(self.cov[np.ix_(known, known)]).any())
        if parts is None:
            parts = np.diag(self.std_errors > 0) * 1.0, finite(self.cov)
        state = SamplingError(parts[0], parts[1], self.df, self._inference, unrelated)
        values = self.estimate, self.cov, self.std_errors
        return Results([*map(str, self.index)], *values, state)

    def conf_int(
        self, level: float = 0.95, *, params: Any = None, simultaneous: bool = False
    ) -> Array:
        """Return confidence limits.

        Parameters
        ----------
        level : float, default=0.95
            Their coverage.
        params : names or indices, default=None
            The estimates to cover, in this order. A * stands for any text. None takes
            all.
        simultaneous : bool, default=False
            Whether all of them are to cover at once, with this probability. That is the
            sup-t band of Montiel Olea and Plagborg-Møller (2019).

        Returns
        -------
        ndarray of shape (m, 2)
            Lower and upper limits.
        """
        level, rows = check_level(level), self._chosen(params)
        df = self.df[rows] if isinstance(self.df, np.ndarray) else self.df
        if check_flag("simultaneous", simultaneous):
            level = simultaneous_level(level, self.cov[np.ix_(rows, rows)], df)
        half = critical_value(level, df) * self.std_errors[rows]
        return np.column_stack([self.estimate[rows] - half, self.estimate[rows] + half])

    def _chosen(self, params: Any) -> Array:
        if params is None:
            return np.arange(len(self))
        if not (found := matching_params("params", params, self.index)):
            raise ValueError("`params` is empty. Name some, or use None for all.")
        return np.array(found)

    def wald_test(self, restrictions: Any) -> HypothesisTest:
        """Test linear or nonlinear restrictions on these estimates.

        Parameters
        ----------
        restrictions : str, list of str, dict, tuple or callable
            As in a fit's ``wald_test``, such as ``"ols.educ = iv.educ"``.

        Returns
        -------
        HypothesisTest
            Chi-squared, or F on the fewest `df` among the estimates in it.
        """
        return wald_test(self._results(), restrictions)

    def delta_method(self, func: Any) -> "Estimates":
        """Estimate a function of these estimates, with standard errors.

        Parameters
        ----------
        func : str, list of str, dict or callable
            As in a fit's ``delta_method``, such as ``"iv.educ - ols.educ"``.

        Returns
        -------
        Estimates
        """
        return delta_method(self._results(), func, self._origin)


class Results(NamedTuple):
    """Estimates with a fit's `FittedState`, or with a `SamplingError` in its place."""

    names: list[str]
    params: Array
    cov: Array
    std_errors: Array
    state: Any
    # The estimator's option.
    restrictions: Any = None

    def table(self, level: float) -> Estimates:
        df = self.state.distribution.df_of(self.state.bread)
        return Estimates(self.names, self.params, self.cov, df, level)

    def _space(self) -> ParameterSpace:
        """Return the values that a function of the parameters may be given."""
        names, params, state = self.names, self.params, self.state
        space = read_space(names, params, None, self.restrictions)
        if state.bounds is not None:
            space = replace(space, lower=state.bounds[0], upper=state.bounds[1])
        if self.restrictions is not None and space.restriction is not None:
            # The option may have been changed since the fit.
            R, N = space.restriction.jacobian(params), state.tangent
            if (np.abs(R @ N) > 1e-4 * np.abs(R) @ np.abs(N)).any():
                return self._replace(restrictions=None)._space()
        return space.enforced(params)

    def slopes(self, func: Callable[[Array], Array], **kind: bool) -> Array:
        """Differentiate a function of the parameters, for its covariance."""
        V = self.cov
        if isinstance(self.state, SamplingError):
            # Estimates that always move together would hide a function's slopes.
            V = V + 1e-4 * np.diag(V.diagonal())
        return slopes(func, self._space(), self.params, V, **kind)

    def estimates(self, names: list[str], values: Array, R: Array) -> Estimates:
        """Return values whose slopes are R, without forming their covariance."""
        state = self.state
        found = variances(state, R)
        found[R[:, np.isnan(self.std_errors)].any(axis=1)] = np.nan
        parts = None if state.worst_case else (R @ state.bread, state.meat)
        df = state.distribution.df_of(state.bread, R)
        return Estimates._of_sandwich(names, values, found, parts, df, state.inference)


def delta_method(
    results: Results, func: Any, origin: dict[str, Any] | None, solve: Any = None
) -> Estimates:
    """With `solve`, `func` also gets the model's solution, which is costly."""
    params = results.params
    call, names, R = read_transformation(func, results.names, params, solve)
    values = call(params)
    if len(names) != len(values):
        names = [f"f{i}" for i in range(len(values))]
    if R is None:
        R = results.slopes(call, smooth=not callable(func), costly=solve is not None)
    if (bad := ~(np.isfinite(values) & np.isfinite(R).all(axis=1))).any():
        raise ValueError(
            "`func` must be finite and differentiable at the estimate, and is not in "
            f"{listing(np.array(names)[bad])}."
        )
    found = results.estimates(names, values, R)
    found._origin = origin
    return found
