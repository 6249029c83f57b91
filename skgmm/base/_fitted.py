"""The methods that need a fit's stored state, but no data."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_names import ParameterNames
from skgmm._results import postestimation
from skgmm._results.estimates import Estimates, Results, delta_method
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.moment_matrices import MomentMatrices
from skgmm._results.origin import origin_of
from skgmm._results.state import FittedState
from skgmm._results.summary import Contents, Summary
from skgmm._results.table import Table
from skgmm._utils.linalg import Array, root_diagonal
from skgmm._utils.validation import choose
from skgmm.storage import StoredEstimator


class FittedMethods(MomentMatrices, StoredEstimator):
    params_: Array
    param_names_: list[str]
    cov_params_: Array
    std_errors_: Array
    history_: list[dict[str, Any]]
    n_features_in_: int
    n_samples_: int
    _seed_: int
    _reading_: dict[str, Any]
    _state_: FittedState

    def __sklearn_is_fitted__(self) -> bool:
        # scikit-learn's own rule, but it stops at the first fitted attribute.
        return any(
            name[-1] == "_" and name[:2] != "__" for name in reversed(vars(self))
        )

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"_state_": vars(self._state_)} if "_state_" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_state_" in state:
            self._state_ = FittedState(**vars(self)["_state_"])

    def summary(self, level: float = 0.95, digits: int = 4) -> Summary:
        """Return the fit's estimates, tests, moments, conventions and warnings.

        Parameters
        ----------
        level : float, default=0.95
            Level of the confidence intervals.
        digits : int, default=4
            Raise it to show more decimals.

        Returns
        -------
        Summary
            Prints as text, and has ``to_markdown``, ``to_html``, ``to_latex`` and
            ``to_frame``.
        """
        check_is_fitted(self)
        return Summary(self, level, digits)

    def _names(self) -> list[str]:
        """Return the parameters' names, with any structure that functions get."""
        start = self._state_.structure
        return self.param_names_ if start is None else ParameterNames(start)

    def _parameter_results(self) -> Results:
        parts = self._names(), self.params_, self.cov_params_, self.std_errors_
        restrictions = getattr(self, "restrictions", None)
        return Results(*parts, self._state_, restrictions)

    def _summary_contents(self) -> Contents:
        found = vars(self)
        matched = {"data": "data_moments_", "model": "simulated_moments_"}
        matched |= {"model": "model_moments_"} if "model_moments_" in found else {}
        return Contents(
            type(self).__name__,
            self._parameter_results(),
            self.n_samples_,
            found["moment_names_"],
            found["moment_means_"],
            self.moment_std_errors_,
            found["fitted_moments_"],
            {key: found[name] for key, name in matched.items() if name in found},
            # scikit-learn's mark of a linear model, which users' own may have too.
            is_regression=hasattr(self, "coef_"),
            optima=found.get("optima_"),
            tests=self._diagnostics(),
            warnings=found["warnings_"],
        )

    def _diagnostics(self) -> list[HypothesisTest | Table]:
        """Return the tests that a summary shows."""
        return [self.j_test()]

    def conf_int(
        self, level: float = 0.95, *, params: Any = None, simultaneous: bool = False
    ) -> Array:
        """Return Wald confidence intervals, normal or t as ``param_df_`` says.

        Parameters
        ----------
        level : float, default=0.95
            Their coverage.
        params : names or indices, default=None
            The parameters to cover, in this order. A * stands for any text. None takes
            all.
        simultaneous : bool, default=False
            Whether all of them are to cover at once, with this probability, as the band
            of an event study should.

        Returns
        -------
        ndarray of shape (n_params, 2)
            Lower and upper limits.
        """
        check_is_fitted(self)
        table = self._parameter_results().table(level)
        return table.conf_int(level, params=params, simultaneous=simultaneous)

    def j_test(self, form: str = "auto") -> HypothesisTest:
        """Test the overidentifying restrictions.

        Parameters
        ----------
        form : {"auto", "last-weight", "final", "general", "lr", "lm"}, default="auto"
            "last-weight" is n g'Wg, and "final" uses the inverse of S at the
            estimate. "general" uses the covariance of the fitted moments, and
            holds under any weight. "auto" takes "last-weight" where W estimates
            the inverse of the inference covariance, and otherwise "general".
            Under finite-sample inference it is the two-step J after any further
            steps. "lr" and "lm" are the likelihood ratio and Lagrange multiplier
            tests of `weighting` "el" and "et".

        Returns
        -------
        HypothesisTest
            Chi-squared, or F under finite-sample inference.
        """
        check_is_fitted(self)
        return postestimation.j_test(self._state_, form)

    def wald_test(self, restrictions: Any) -> HypothesisTest:
        """Test linear or nonlinear restrictions on the parameters.

        Parameters
        ----------
        restrictions : str, list of str, dict, tuple or callable
            Equations such as ``"educ = 2*exper"`` or ``"a = b = 0"``; a name or an
            expression alone is tested against zero. Any name can be written in
            backticks. Or ``{name: value}``, ``(R, r)`` for ``R @ params = r``, or a
            function that is zero under the null, of the parameter array, which names
            can index too.

        Returns
        -------
        HypothesisTest
            Chi-squared, or F under dof and finite-sample inference.
        """
        check_is_fitted(self)
        return postestimation.wald_test(self._parameter_results(), restrictions)

    def delta_method(self, func: Any) -> Estimates:
        """Estimate a function of the parameters, with standard errors.

        One that jumps, as a share of simulated choices does, is differenced over a
        standard error.

        Parameters
        ----------
        func : str, list of str, dict or callable
            An expression such as ``"-b / (2*c)"``, a list of such, or a dict from
            labels to such. A function takes the parameters as the model's functions
            do, and can index them by name. It returns a number, an array, a series
            or a data frame, or dicts or named tuples of these, whose names are kept.

        Returns
        -------
        Estimates
            With ``estimate``, ``std_errors``, ``conf_int`` and ``cov``. Only the last
            takes memory for every pair of values, and only once it is read.
        """
        check_is_fitted(self)
        return delta_method(self._parameter_results(), func, origin_of(self))

    def sensitivity(self, standardize: bool = False, *, to: str = "moments") -> Array:
        """Return how each estimate moves with each moment, or calibrated value.

        This is -(D'WD)^-1 D'W, after Andrews, Gentzkow and Shapiro. If the
        moments' true mean is `m` and not zero, the bias is ``sensitivity() @ m``.

        Parameters
        ----------
        standardize : bool, default=False
            Whether to give standard errors of the estimate per standard error
            of the moment or value. A value that has none then gets zero.
        to : {"moments", "calibrated"}, default="moments"
            "calibrated" gives the derivative in each value of `calibrated`, in its
            order, with the weight and the moments' Jacobian held fixed.

        Returns
        -------
        ndarray of shape (n_params, n_moments) or (n_params, n_calibrated)
            Zero for moments that are not fitted; NaN for unidentified parameters.
        """
        check_is_fitted(self)
        errors, state = self.std_errors_[:, None], self._state_
        if choose("to", to, ["moments", "calibrated"]) == "moments":
            values = state.influence
            units = root_diagonal(self.moment_covariance_) / np.sqrt(state.n)
        elif columns := list(state.calibrated):
            fitted = vars(self)["fitted_moments_"]
            slopes = vars(self)["jacobian_"][fitted][:, columns]
            values = state.influence[:, fitted] @ slopes + state.follows
            units = self.std_errors_[columns]
        else:
            raise ValueError(
                'to="calibrated" needs a fit with `calibrated` parameters. Set those, '
                "with a standard error of zero if they are known, and fit again."
            )
        values = np.where(np.isnan(errors), np.nan, values)
        return (
            values * units / np.where(errors == 0, 1, errors) if standardize else values
        )
