"""Dynamic panels by difference and system GMM."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.dataset import Dataset, in_given_order, refuse_keep, weighted_rows
from skgmm._data.frames import pandas_index
from skgmm._data.pipeline import prepare
from skgmm._panel import specification
from skgmm._panel.forecast import held_out_score, one_step_ahead, residuals
from skgmm._panel.lags import FIRST_WEIGHTS, ROLES, PanelOptions, read_design
from skgmm._panel.panel_data import PanelData
from skgmm._panel.panel_model import PanelModel
from skgmm._results.estimates import Estimates
from skgmm._results.fit import Fit
from skgmm._results.hypothesis import HypothesisTest
from skgmm._results.table import Table
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, choose, listing, optional_import
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base import MomentEstimator
from skgmm.base._estimator import Withheld
from skgmm.base._spec import Spec
from skgmm.exceptions import IdentificationWarning


class _Unlisted:
    """Keeps the option `transform` from being read as an attribute.

    scikit-learn takes any estimator with that attribute for a transformer.
    """

    def __get__(self, instance: Any, owner: type) -> str:
        if instance is None:
            return "difference"
        raise AttributeError('This is no transformer. Use get_params()["transform"].')

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)["transform"] = value


@dataclass(repr=False, eq=False, kw_only=True)
class DynamicPanelGMM(MomentEstimator):
    """Difference and system GMM, for a panel with lags of y and unit effects.

    X has one row for each unit and period, in any order. Name each regressor in
    one of the three roles; other columns are ignored. ``"L2.n"`` is n two periods
    earlier in the same unit, and ``"L(1/2).n"`` is both lags. Any other term of a
    formula will do too, such as ``"np.log(w)"`` or ``"D.x"``. The defaults give
    two-step difference GMM with Windmeijer's standard errors.

    Most fits need only `dependent`, `entity`, `time` and the roles `endogenous`,
    `predetermined` and `exogenous`. Add `time_effects` for period dummies, `system` for
    a persistent series, and `collapse` or `gmm_instruments` for fewer instruments.

    Parameters
    ----------
    dependent : column or term, default=None
        The outcome. None takes the y of ``fit``, under its name or as "y".
    entity, time : column, default=None
        The unit and the period, as columns or index levels. None takes the first
        and the second level of a pandas index, or for `time` its one level of dates.
        The shortest step is one period.
    endogenous : column or list of columns, default=None
        Regressors that may be correlated with present and past errors, and lags
        of the outcome. None is its first lag.
    predetermined : column or list of columns, default=None
        Regressors that may be correlated with past errors only.
    exogenous : column or list of columns, default=None
        Regressors that are uncorrelated with all errors, and in a system with the
        unit effects too. They instrument themselves.
    time_effects : bool or "both", default=False
        Whether to add period dummies. A system instruments them in levels, or with
        "both" in both equations.
    system : bool, default=False
        Whether to add the equation in levels, instrumented by lagged differences.
    collapse : bool, default=False
        Whether each lag is one instrument, and not one for each period.
    gmm_instruments : dict, default=None
        The first and last lag of each column whose levels are instruments, as in
        ``{"n": (2, 4), "w": (2, None)}``. None takes lags 2 and up of the outcome
        and the endogenous variables, and 1 and up of predetermined ones.
    instruments : column or list of columns, default=None
        Outside instruments, used as the exogenous regressors are.
    fit_intercept : bool, default=True
        Whether a system has a constant. Without one the unit effects must have a
        mean of zero, in the first level of any category. Differences never have one.
    split_instruments : bool, default=False
        Whether each of `exogenous` and `instruments` is two instruments in a system,
        one for each equation, as in R's plm. By default it is one across both.
    transform : {"difference", "orthogonal"}, default="difference"
        What removes the unit effects. Forward orthogonal deviations lose fewer
        rows to holes. Read it with ``get_params``: it is no attribute, or scikit-learn
        would take the estimator for a transformer.
    weighting : str, default="two-step"
        Also "one-step", "iterated", "cue", "el" and "et".
    initial_weight : str or array, default="auto"
        The errors' covariance H in the first weight, (Z'HZ)^-1. "auto" is that of
        white noise, "block-diagonal" has no covariance between a system's two
        equations, and "identity" none at all. "diagonal" is as in
        :class:`~skgmm.GMMRegressor`, and an array is the weight itself.
    variance : str, default="windmeijer"
        "windmeijer" allows for the estimated weight, and "last-weight" does not.
        The others are as in :class:`~skgmm.GMMRegressor`.
    clusters : column or list of columns, default=None
        Groups of whole units. None clusters by unit.
    missing : {"raise", "drop"}, default="raise"
        Whether a missing cell is an error, or is left out of the rows and the
        instruments that need it. Absent rows are always allowed.
    covariance, weight_covariance, weight_type, categorical, moments
        As in :class:`~skgmm.GMMRegressor`, with a unit in place of a row. A unit's
        rows must share one weight.
    restrictions, inference, leverage, max_iter, tol
        As in :class:`~skgmm.GMMRegressor`.
    scoring : {None, "precision", "moments"}, default=None
        What ``score`` is. Searches should use "precision", which is
        :func:`~skgmm.metrics.precision_scorer`.

    Attributes
    ----------
    params_, std_errors_ : ndarray of shape (n_params,)
        In the order constant, exogenous, endogenous, predetermined, time dummies.
        The other attributes of :class:`~skgmm.GMMRegressor` that concern the
        moments are here too, as means over units.
    n_samples_ : int
        Rows of the transformed equation, or in a system of that in levels.
    n_entities_, n_instruments_ : int
        Numbers of units that have such rows, and of independent instruments.

    References
    ----------
    Arellano and Bond (1991); Arellano and Bover (1995); Blundell and Bond (1998);
    Windmeijer (2005); Roodman (2009).

    Examples
    --------
    >>> from skgmm import DynamicPanelGMM
    >>> from skgmm.datasets import make_dynamic_panel
    >>> model = DynamicPanelGMM(
    ...     dependent="y", entity="unit", time="time", exogenous="x"
    ... )
    >>> model.fit(make_dynamic_panel(2000, random_state=0)).params_.round(1)
    array([1. , 0.5])
    """

    dependent: Any = None
    entity: Any = None
    endogenous: Any = None
    predetermined: Any = None
    exogenous: Any = None
    instruments: Any = None
    gmm_instruments: Any = None
    collapse: bool = False
    system: bool = False
    fit_intercept: bool = True
    split_instruments: bool = False
    transform: Any = _Unlisted()
    time_effects: bool | str = False
    variance: str = "windmeijer"
    max_iter: int = 1000
    tol: float = 1e-10
    # Units are independent, and the score has moments of its own.
    kernel: ClassVar[Any] = Withheld()  # type: ignore[misc]
    bandwidth: ClassVar[Any] = Withheld()  # type: ignore[misc]
    scored_moments: ClassVar[Any] = Withheld()  # type: ignore[misc]

    if TYPE_CHECKING:
        _panel_: dict[str, Any] = field(init=False)

    def make_spec(self, **options: Any) -> Spec[PanelOptions]:
        self._scoring()
        given = self._options(
            "system fit_intercept split_instruments collapse time_effects "
            "initial_weight"
        )
        design = read_design(vars(self)["transform"], **given)
        roles = {role: getattr(self, role) for role in ROLES}
        own = {
            "entity": self.entity,
            "by_unit": True,
            "own": PanelOptions(self.dependent, roles, self.gmm_instruments, design),
        }
        if isinstance(self.initial_weight, str):
            # The model makes any that is not about the moments' variances.
            kind = choose("initial_weight", self.initial_weight, FIRST_WEIGHTS)
            own["initial_weight"] = kind if kind == "diagonal" else "auto"
        settings = super().make_spec(**own | options)
        if settings.serial:
            raise ValueError(
                "The `covariance` of a dynamic panel is taken over units, which have "
                "no order in time, and allows for serial correlation already. Leave it "
                "unset."
            )
        if settings.data.lags is not None:
            raise ValueError(
                "A dynamic panel sums each unit's periods, so its `covariance` cannot "
                "take `lags`. Leave lags=None, which pairs near units in all periods."
            )
        if self.system and settings.any_homoskedastic:
            raise ValueError(
                "A system's errors hold the unit effects, so `covariance` cannot be "
                '"homoskedastic". Leave it unset.'
            )
        return settings

    def select_rows(self, data: Dataset, settings: Spec[PanelOptions]) -> Dataset:
        # A missing cell costs only the equations and instruments that need it.
        refuse_keep(data)
        return weighted_rows(data)

    def make_model(self, data: Dataset, settings: Spec[PanelOptions]) -> PanelModel:
        panel = PanelData.of(
            data, settings.own, None if data.training else self._panel_
        )
        return panel.model(settings.covariance.accepts("clusters"))

    def make_attributes(self, fit: Fit) -> dict[str, Any]:
        attributes = super().make_attributes(fit)
        model = cast(PanelModel, fit.problem.model)
        outcome = model.design.variables[model.design.roles.dependent.column]
        learnt = attributes["_panel_"]
        data: Any = fit.problem.data
        labels = [data.entity, data.time][: 1 + bool(self.time_effects)]
        effects = [data.X.names[j] for j in labels]
        return attributes | {
            "_panel_": learnt | specification.panel_state(fit) | {"effects": effects},
            "_reading_": model.reading | {"outcome": outcome},
            "n_instruments_": model.width,
            "n_entities_": model.rows.n,
        }

    def predict(self, X: Any, y: Any = None, return_std: bool = False) -> Array:
        """Predict each row one step ahead.

        The prediction is the row's regressors times their coefficients, plus the
        unit's effect as its earlier rows in X show it: their mean residual.

        Parameters
        ----------
        X : array-like or data frame
            With the columns of the fit, and each unit's history. The units may be
            new, and the outcome may be NaN in rows to forecast.
        y : array-like, default=None
            The outcome, if ``fit`` took it as y.
        return_std : bool, default=False
            True is refused, since the unit's effect has no standard error.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN where a lag is absent, in a unit's first complete row, and with
            `time_effects` in a period that the fit did not see.
        """
        if return_std:
            self._prediction(X)
        found, notes = self._on_grid(X, y), Diagnostics()
        values = one_step_ahead(found, self.params_, notes)
        emit(notes)
        return in_given_order(values, found.data)

    def _prediction(self, X: Any, memo: Any = None) -> NoReturn:
        raise ValueError(
            "DynamicPanelGMM has no `margins` and no `return_std`, since its "
            "predictions hold each unit's past errors. Its coefficients are the "
            "short-run slopes. For a long-run effect, use `delta_method`."
        )

    def residuals(self, X: Any, y: Any = None, equation: str = "levels") -> Any:
        """Return the residual of each unit and period.

        Parameters
        ----------
        X, y : array-like
            Data, as in ``fit``.
        equation : {"levels", "difference", "transformed"}, default="levels"
            In "levels" they hold the unit's effect. "difference" gives their changes,
            which ``ar_test`` uses, and "transformed" follows the option `transform`.

        Returns
        -------
        ndarray or pandas Series of shape (n_samples,)
            One for each row of X, in its order, and with its index if it is a pandas
            frame. NaN where the row has no such equation.
        """
        equation = choose("equation", equation, ["levels", "difference", "transformed"])
        found, notes = self._on_grid(X, y), Diagnostics()
        values = residuals(found, self.params_, equation, notes)
        emit(notes)
        values, index = in_given_order(values, found.data), pandas_index(X)
        if index is None:
            return values
        return optional_import("pandas", "residuals", "examples").Series(values, index)

    def _on_grid(self, X: Any, y: Any) -> PanelData:
        reuse, spec = self._as_fitted(), self.make_spec()
        # The outcome is missing in the rows to forecast.
        lenient = replace(spec, data=replace(spec.data, missing="drop"))
        data = self._read(X, y, None, lenient, reuse)
        data = prepare(data, partial(self.select_rows, settings=spec))
        found = PanelData.of(data, spec.own, self._panel_)
        if not spec.data.drop:
            found.check_all_but_outcome()
        return found

    def _moment_score(self, X: Any, y: Any, sample_weight: Any) -> float:
        reuse, weights = self._as_fitted(), self._weights(sample_weight, "The score", 3)
        data, spec = self._data(X, y, weights, reuse)
        found = PanelData.of(data, spec.own, self._panel_)
        return held_out_score(found, self.params_)

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the part of new units' squared errors that their past predicts.

        The errors are differenced, and their instruments are the first three valid
        lags, collapsed. These depend on the regressors' roles alone, so the score
        compares any `gmm_instruments`, `collapse`, `system` and `transform`. At the
        true parameters its mean is zero. With ``scoring="precision"`` the score is
        that of :func:`skgmm.metrics.precision_scorer` instead.

        Parameters
        ----------
        X, y, sample_weight : array-like
            Held-out units, as ``GroupKFold`` gives them.

        Returns
        -------
        float
            Higher is better.
        """
        return super().score(X, y, sample_weight)

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test for serial correlation in the differenced residuals.

        Differencing makes order 1 negative. Order 2 should be zero; if it is not,
        lag 2 is no valid instrument.

        Parameters
        ----------
        order : int, default=2
            The lag of the correlation.

        Returns
        -------
        HypothesisTest
            Arellano and Bond's statistic, which is standard normal.
        """
        check_is_fitted(self)
        return specification.ar_test(self._panel_, check_count("order", order))

    def sargan_test(self) -> HypothesisTest:
        """Test the instruments by the one-step criterion.

        Unlike Hansen's ``j_test``, this needs errors of equal variance, but many
        instruments do not weaken it.

        Returns
        -------
        HypothesisTest
        """
        check_is_fitted(self)
        return specification.sargan_test(self)

    def difference_in_hansen(self, groups: Any = None) -> Any:
        """Test groups of instruments, taking the others to be valid.

        Parameters
        ----------
        groups : str or list of str, default=None
            Groups to test together: "gmm:n" for the lags of n, "levels" for the
            lagged differences of a system, "exog", "instruments" and "time".

        Returns
        -------
        HypothesisTest, or without `groups` a Table
            The table tests each group, and has J without it as "j_excluding".
        """
        check_is_fitted(self)
        return specification.difference_in_hansen(self, groups)

    def long_run_effects(self) -> Estimates:
        """Estimate what a lasting unit change in each variable does to the outcome.

        This is the sum of the variable's coefficients, over one less the sum of those
        of the outcome's lags. A column that equals a lag of another counts as that.

        Returns
        -------
        Estimates
            With standard errors by the delta method.
        """
        check_is_fitted(self)
        lags, variables = self._panel_["own_lags"], self._panel_["variables"]
        if other := self._panel_.get("of_outcome"):
            raise ValueError(
                f"The terms {listing(other)} are made of the outcome or of another "
                "regressor, but are no plain lags of it. So the long run has no one "
                "formula: write it out for `delta_method`."
            )
        if not variables:
            raise ValueError("The model has no regressor but lags of the outcome.")
        polynomial = np.eye(1, 1 + max(lags.values(), default=0))[0]
        np.subtract.at(polynomial, list(lags.values()), self.params_[list(lags)])
        if (root := np.abs(np.roots(polynomial)).max(initial=0)) >= 1:
            message = (
                f"The fitted outcome is not stable, with a root of {root:.3g}, so it "
                "has no long run. These effects mean nothing."
            )
            emit([IdentificationWarning(message)])

        def effects(params: Array) -> dict[str, Any]:
            left = 1 - params[list(lags)].sum()
            return {name: params[own].sum() / left for name, own in variables.items()}

        return self.delta_method(effects)

    def _diagnostics(self) -> list[HypothesisTest | Table]:
        tests = [self.ar_test(1), self.ar_test(2), self.sargan_test()]
        hansen = replace(self.j_test(), name="Hansen J test")
        groups = self.difference_in_hansen()
        return [*tests, hansen, *[groups] * bool(np.isfinite(groups["pvalue"]).any())]
