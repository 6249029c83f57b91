"""Linear factor models of asset returns."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, require_y
from skgmm._factor.betas import Regression
from skgmm._factor.efficient import Efficient
from skgmm._factor.methods import DiscountFactor, FactorModel, TimeSeries
from skgmm._factor.pricing_errors import factor_attributes
from skgmm._factor.returns import asset_columns, with_periods
from skgmm._factor.sample import learning_redundancy, read_sample
from skgmm._factor.two_pass import CLASSICAL, TwoPass, check_classical
from skgmm._results.fit import Fit
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.table import Table
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_flag, choose, listing
from skgmm.base import MomentEstimator
from skgmm.base._estimator import Withheld
from skgmm.base._options import VARIANCES
from skgmm.base._spec import Spec

# Each method's own weighting and variance.
DEFAULTS = {
    "two-pass": ("one-step", "misspecification-robust"),
    "time-series": ("one-step", "sandwich"),
    "gmm": ("two-step", "efficient"),
    "sdf": ("one-step", "sandwich"),
}
MODELS = {"time-series": TimeSeries, "gmm": Efficient, "sdf": DiscountFactor}


@dataclass(repr=False, eq=False, kw_only=True)
class LinearFactorModel(MomentEstimator):
    """Risk premia and pricing errors, when mean returns are linear in betas.

    Call ``fit(factors, returns)``, with a row for each period and a column of
    returns for each asset. Returns are in excess of the risk-free rate.

    Most fits need no option, or only `method` and `zero_beta`. Add ``missing="keep"``
    if some assets lack returns, and `kernel` for serial correlation.

    Parameters
    ----------
    method : {"two-pass", "time-series", "gmm", "sdf"}, default="two-pass"
        "two-pass" regresses mean returns on estimated betas. "time-series" is for
        factors that are excess returns themselves, whose premia are their means.
        "gmm" estimates betas and premia together, efficiently. "sdf" fits the
        discount factor 1 - b'f, at the least Hansen-Jagannathan distance.
    zero_beta : bool, default=False
        Whether to estimate the return of an asset with no betas, in "two-pass" and
        "gmm".
    missing : {"raise", "drop", "keep"}, default="raise"
        "drop" takes the periods that have every return. With "keep" each asset uses
        the periods in which it has one, which "sdf" cannot do. Both leave out the
        periods that lack a factor.
    kernel
        For correlated rows, as in :class:`~skgmm.GMMRegressor`.
    weighting : str, default=None
        None is "two-step" for "gmm", and otherwise "one-step". With "two-step",
        "two-pass" and "sdf" weight the assets efficiently.
    variance : str, default=None
        None is "efficient" for "gmm". For "two-pass" it is
        "misspecification-robust", which allows for estimated betas and for pricing
        errors; "sandwich" takes those errors to be zero. Otherwise it is "sandwich",
        as it is for every method once `leverage` is set, or a `weighting` other than
        "one-step".
        "two-pass" also takes "shanken", for independent errors of constant variance,
        and "fama-macbeth", which takes the betas as known. With a `kernel` the latter
        is Newey and West's, on each period's own premia.
    bandwidth, covariance, weight_covariance, initial_weight, clusters, time
        As in :class:`~skgmm.GMMRegressor`.
    entity : column, default=None
        The unit, where the periods of several markets are stacked. It is no factor.
    weight_type, moments, scored_moments, restrictions, inference, leverage
        As in :class:`~skgmm.GMMRegressor`.
    max_iter, tol
        As in :class:`~skgmm.NonlinearGMM`.
    scoring : {None, "precision", "moments"}, default=None
        What ``score`` is. Searches should use "precision", which is
        :func:`~skgmm.metrics.precision_scorer`.

    Attributes
    ----------
    risk_premia_, risk_premia_std_errors_ : ndarray of shape (n_premia,)
        The zero-beta rate, if there is one, and then each factor's premium.
    fama_macbeth_std_errors_ : ndarray of shape (n_premia,)
        For "two-pass", those that take the betas as known and periods as independent.
        They follow the fit's `moments`, `restrictions` and weight.
    betas_ : ndarray of shape (n_assets, n_factors)
        Each asset's slopes on the factors.
    alphas_, alphas_std_errors_ : ndarray of shape (n_assets,)
        The pricing errors: mean returns less those that the model predicts.
    mean_returns_, factor_means_ : ndarray
        The sample means. An asset that lacks some periods has the mean that its
        regression gives for the factors of all periods.
    risk_premia_names_, asset_names_ : list of str
        What the entries above belong to.
    hj_distance_ : float
        For "sdf", the Hansen-Jagannathan distance.
    params_, std_errors_ : ndarray of shape (n_params,)
        The premia; for "gmm" then the factors' means and the betas; for "sdf", b.
        Redundant factors and assets have none. The other attributes of
        :class:`~skgmm.GMMRegressor` that concern the moments are here too.

    References
    ----------
    Fama and MacBeth (1973); Gibbons, Ross and Shanken (1989); Shanken (1992);
    Jagannathan and Wang (1996); Hansen and Jagannathan (1997); Stambaugh (1997); Kan,
    Robotti and Shanken (2013).

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import LinearFactorModel
    >>> rng = np.random.default_rng(0)
    >>> market = rng.normal(0.5, 1, size=(5000, 1))
    >>> returns = market * [0.5, 1.0, 1.5] + rng.normal(size=(5000, 3))
    >>> LinearFactorModel().fit(market, returns).risk_premia_.round(1)
    array([0.5])
    """

    method: str = "two-pass"
    zero_beta: bool = False
    entity: Any = None
    weighting: Any = None
    variance: Any = None
    categorical: ClassVar[Any] = Withheld()  # type: ignore[misc]

    if TYPE_CHECKING:
        risk_premia_: Array = field(init=False)
        risk_premia_std_errors_: Array = field(init=False)
        risk_premia_names_: list[str] = field(init=False)
        betas_: Array = field(init=False)
        factor_means_: Array = field(init=False)
        mean_returns_: Array = field(init=False)
        alphas_: Array = field(init=False)
        alphas_std_errors_: Array = field(init=False)
        asset_names_: list[str] = field(init=False)
        _labelled_: bool = field(init=False)
        _rule_: tuple[Any, dict[str, Any], bool] = field(init=False)
        _single_: bool = field(init=False)
        _tests_: dict[str, HypothesisTest] = field(init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def _method(self) -> str:
        return choose("method", self.method, DEFAULTS)

    def make_spec(self, **options: Any) -> Spec[Any]:
        self._scoring()
        method = self._method()
        weighting, variance = DEFAULTS[method]
        weighting = weighting if self.weighting is None else self.weighting
        plain = self.leverage is not None or self.weighting not in (None, "one-step")
        variance = "sandwich" if plain else variance
        variance = variance if self.variance is None else self.variance
        variance = choose("variance", variance, [*VARIANCES, *CLASSICAL])
        # The classical forms are the plain sandwich of their own rows.
        form = "sandwich" if variance in CLASSICAL else variance
        own = {"weighting": weighting, "variance": form, "center": method != "sdf"}
        own["entity"] = self.entity
        settings = super().make_spec(**own | options)
        if variance in CLASSICAL:
            check_classical(variance, method, settings)
        if method == "time-series" and settings.weighting != "one-step":
            raise ValueError(
                'method="time-series" takes the factors\' means, and no `weighting`. '
                "Remove it."
            )
        if settings.any_homoskedastic:
            raise ValueError(
                'A factor model\'s `covariance` cannot be "homoskedastic". Leave it '
                "unset; grs_test() is the test for errors of constant variance."
            )
        return settings

    def _assets(self, data: Dataset) -> list[int]:
        """Return the columns of y that are assets."""
        y, columns = require_y(data, "Pass the returns."), asset_columns(data)
        if data.training:
            return columns
        known, given = self.asset_names_, [y.names[i] for i in columns]
        if len(known) != len(given) or (
            y.labelled and self._labelled_ and known != given
        ):
            raise ValueError(
                f"y must have the columns {listing(known)}; got {listing(given)}."
            )
        return columns

    def select_rows(self, data: Dataset, settings: Spec[Any]) -> Dataset:
        method, columns = self._method(), self._assets(data)
        data = with_periods(data, columns, by_asset=method != "sdf")
        if not data.training:
            return data
        return learning_redundancy(data, columns, traded=method == "time-series")

    def make_model(self, data: Dataset, settings: Spec[Any]) -> FactorModel:
        method, zero_beta = self._method(), check_flag("zero_beta", self.zero_beta)
        if zero_beta and method in ("time-series", "sdf"):
            raise ValueError(
                f"method={method!r} takes the zero-beta rate to be the risk-free one. "
                'For `zero_beta` use "two-pass" or "gmm".'
            )
        first = Regression(read_sample(data, self._assets(data)))
        N, K = first.betas.shape
        if method != "time-series" and K + zero_beta > N:
            raise ValueError(
                f"{K + zero_beta} premia need at least as many assets; got {N}. Pass "
                "the factors as X, and the returns as y."
            )
        if method != "two-pass":
            return MODELS[method](first, zero_beta)
        return TwoPass(first, zero_beta, settings, self.variance)

    def make_attributes(self, fit: Fit) -> dict[str, Any]:
        data, model = fit.problem.data, fit.problem.model
        found = super().make_attributes(fit) | factor_attributes(fit)
        state = found["_state_"]
        if len(model.basis.names) >= model.rows.n:
            state = replace(state, few_clusters=True)
        if self.variance in CLASSICAL:
            words = state.conventions | {"Variance": CLASSICAL[self.variance]}
            state = replace(state, conventions=words)
        labelled = bool(data and data.y and data.y.labelled)
        return found | {"_state_": state, "_labelled_": labelled}

    def _factors(self, X: Any) -> tuple[Columns, list[int]]:
        """Return X and its factors' positions. It may lack labels and weights."""
        check_is_fitted(self)
        table, width = Columns(X), self.n_features_in_
        factors = self.risk_premia_names_[-len(self.factor_means_) :]
        names = self._column_names()
        if table.width < width and names and table.labelled:
            return table, table.locate("X", factors)
        if table.width == len(factors) < width:
            return table, list(range(table.width))
        names = names or [f"x{j}" for j in range(width)]
        return self._columns_like_fit(table), [names.index(name) for name in factors]

    def predict(self, X: Any, return_std: bool = False) -> Array:
        """Return the returns that the model expects, given the factors.

        These are the predicted mean returns, without the alphas, plus the betas times
        the factors' distance from their means.

        Parameters
        ----------
        X : array-like or data frame
            The factors, alone or with the other columns of the fit.
        return_std : bool, default=False
            True is refused, since the fit keeps no covariance of the betas.

        Returns
        -------
        ndarray of shape (n_samples, n_assets)
        """
        if return_std:
            self._prediction(X)
        table, factors = self._factors(X)
        table.takes_dummies = False
        table.check_finite(factors, missing_ok=self.missing != "raise")
        F = table.matrix(factors, checked=False) - self.factor_means_
        values = self.mean_returns_ - self.alphas_ + F @ self.betas_.T
        return values[:, 0] if self._single_ else values

    def _prediction(self, X: Any, memo: Any = None) -> NoReturn:
        raise ValueError(
            "LinearFactorModel has no `margins` and no `return_std`, since its "
            "predictions rest on betas that are none of its parameters. Regress the "
            "returns on the factors with GMMRegressor."
        )

    def grs_test(self) -> HypothesisTest:
        """Test that all intercepts of the time-series regressions are zero.

        This is Gibbons, Ross and Shanken's F test, for factors that are excess returns.
        It is exact under independent normal errors; ``j_test`` needs neither. Both
        test the assets in `moments`, but this one ignores `restrictions`.

        Returns
        -------
        HypothesisTest
        """
        check_is_fitted(self)
        return self._tests_["grs"]

    def hj_test(self) -> HypothesisTest:
        """Test that the Hansen-Jagannathan distance is zero.

        Returns
        -------
        HypothesisTest
            Of n times the squared distance, against a weighted sum of chi-squares.
            There is none unless the periods outnumber the assets.
        """
        check_is_fitted(self)
        if "hj" not in self._tests_:
            raise ValueError(
                'hj_test needs method="sdf", with its own `initial_weight`.'
            )
        return self._tests_["hj"]

    def _diagnostics(self) -> list[HypothesisTest | Table]:
        found: list[HypothesisTest | Table] = [self.j_test()]
        found += [self.grs_test()] * (self._method() == "time-series")
        found += [self.hj_test()] if "hj" in self._tests_ else []
        errors = {"std_error": self.risk_premia_std_errors_}
        if (
            hasattr(self, "fama_macbeth_std_errors_")
            and self.variance != "fama-macbeth"
        ):
            errors["Fama-MacBeth std_error"] = self.fama_macbeth_std_errors_
        shown = self.risk_premia_names_ == self.param_names_[: len(self.risk_premia_)]
        if len(errors) > 1 or self._method() == "sdf" or not shown:
            columns = {"risk premium": self.risk_premia_} | errors
            found.append(Table(self.risk_premia_names_, columns))
        spread = self.alphas_std_errors_
        ratios = self.alphas_ / np.where(spread > 0, spread, np.nan)
        columns = {"alpha": self.alphas_, "std_error": spread, "z": ratios}
        return [*found, Table(self.asset_names_, columns)]
