"""Two estimators in turn, with errors that count the first."""

from typing import Any, Self

import numpy as np
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.calling import check_callable
from skgmm._data.columns import Columns
from skgmm._data.data_spec import Resample
from skgmm._data.frames import check_aligned, count_rows
from skgmm._gmm.problem import Problem
from skgmm._meta.influences import Influences
from skgmm._meta.wrappers import split
from skgmm._results.hypothesis import HypothesisTest
from skgmm._sequential.counted_errors import (
    counted_attributes,
    dependence_of,
    labels_of,
)
from skgmm._sequential.first_step_noise import Chain
from skgmm._sequential.generated import Data, check_rows, generated, second_data
from skgmm._sequential.steps import (
    Step,
    check_step,
    estimates_of,
    fit_step,
    fits_of,
    fresh,
    is_pipeline,
    is_sequential,
    steps_of,
)
from skgmm._utils.linalg import Array, finite, sandwich
from skgmm._utils.validation import choose
from skgmm._utils.warnings import Diagnostics, emit, silence
from skgmm.base import MomentEstimator
from skgmm.base._influence import labelled_influence
from skgmm.base._spec import Reuse, Spec

# The second step's attributes that the first one's noise leaves as they are.
SAME = """param_names_ coef_names_ param_df_ moment_names_ fitted_moments_ moment_means_
    jacobian_ objective_ n_samples_ n_iter_ history_ optima_ _seed_"""


def _predicts(estimator: Any) -> bool:
    return hasattr(estimator.second, "predict")


class SequentialGMM(MomentEstimator):
    """Estimation in two steps, where the first generates columns for the second.

    Control functions, inverse-probability weights and Heckman's correction are of this
    kind. The estimates are the second step's, and their errors count the noise of the
    first. Either step may be a ``SequentialGMM`` itself.

    Parameters
    ----------
    first : estimator or pipeline
        Is fitted to X. It names its outcome there, as a formula does.
    second : estimator or pipeline
        Is fitted to what `generate` returns. Its `clusters`, kernel or `covariance` and
        its `inference` hold for the errors of both steps.
    generate : callable
        ``generate(fitted_first, X)`` returns X with new columns. From a pandas frame it
        may leave out rows, if it keeps their index. It is called again with other
        estimates in `fitted_first`, and must estimate nothing itself.
    second_weight : str, default=None
        A generated column that holds sampling weights for the second step. Any
        `sample_weight` multiplies it.
    scoring : {None, "precision"}, default=None
        What ``score`` is: the second step's own, or that of
        :func:`~skgmm.metrics.precision_scorer`, which counts the first step too.

    Attributes
    ----------
    params_, param_names_, std_errors_, cov_params_
        As in :class:`GMMRegressor`, which also describes the attributes of the moments.
    first_, second_ : estimator or pipeline
        The fitted steps. The errors of ``second_`` take the generated columns as known.

    References
    ----------
    Newey (1984); Murphy and Topel (1985); Newey and McFadden (1994).

    Examples
    --------
    >>> from skgmm import GMMRegressor, SequentialGMM
    >>> from skgmm.datasets import load_mroz
    >>> def with_residual(first, X):
    ...     return X.assign(residual=X["educ"] - first.predict(X))
    >>> model = SequentialGMM(
    ...     GMMRegressor(formula="educ ~ exper + fatheduc"),
    ...     GMMRegressor(formula="lwage ~ educ + exper + residual"),
    ...     with_residual,
    ... ).fit(load_mroz(as_frame=True).frame)
    >>> print(model.std_errors_[1].round(4), model.second_.std_errors_[1].round(4))
    0.0363 0.0354
    """

    _scores = ("precision",)
    _slopes_: Array

    def __init__(
        self,
        first: Any,
        second: Any,
        generate: Any,
        second_weight: str | None = None,
        *,
        scoring: str | None = None,
    ) -> None:
        self.first, self.second, self.generate = first, second, generate
        self.second_weight, self.scoring = second_weight, scoring

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        first, second = get_tags(self.first), get_tags(self.second)
        tags.input_tags.allow_nan = first.input_tags.allow_nan
        tags.target_tags.required = second.target_tags.required
        return tags

    @property
    def restrictions(self) -> Any:  # type: ignore[override]
        """Those of the second step."""
        return getattr(split(self.second)[1], "restrictions", None)

    def make_spec(self, **options: Any) -> Spec[Any]:
        """Check the options, and return the second step's."""
        check_step("first", self.first).make_spec()
        if self.generate is None:
            raise TypeError("`generate` must be a function (first, X); got None.")
        check_callable("generate", self.generate, "(first, X)")
        self._scoring()
        second = vars(self).get("second_", self.second)
        spec = check_step("second", second).make_spec(**options)
        if spec.weighting == "k-class" and not isinstance(spec.k_class, str):
            raise ValueError(
                "The first step's noise cannot be followed through a number as "
                "`k_class`. Use 'liml', 'fuller' or None in `second`."
            )
        return spec

    def _overrides(self, *methods: str) -> bool:
        return False  # so that tools ask for the problem, and learn that there is none

    def _problem(self, *data: Any, **reuse: Any) -> Problem:
        raise ValueError(
            "This tool needs one set of moments, and a SequentialGMM has one for each "
            "step. Use wald_test, delta_method, inference.stack or the bootstrap, which "
            "count the first step; or write both steps as one NonlinearGMM."
        )

    def _prediction(self, X: Any, memo: Any = None) -> Any:
        raise ValueError(
            "A SequentialGMM has no margins, since a generated column could move with a "
            "variable or stay. Generate each row's effect for a further step that takes "
            "their mean."
        )

    def _second_data(self, first: Any, data: Data) -> Data:
        new, places = generated(self.generate, first, data.X)
        return second_data(
            new, places, data, self.second_weight, is_pipeline(self.second)
        )

    def _steps(self, data: Data) -> list[Step]:
        first, second = vars(self)["first_"], vars(self)["second_"]
        earlier = steps_of(first, data._replace(y=None))
        return earlier + steps_of(second, self._second_data(first, data))

    def _given_data(self, X: Any, y: Any, sample_weight: Any, user: str) -> Data:
        self._require_rows(X, user)
        X = self._columns_like_fit(X).native
        weights = self._weights(sample_weight, user, 3)
        return Data(X, y, weights, np.arange(count_rows(X)))

    def _unfitted_second(self) -> Any:
        second = fresh(self.second)
        if self.second_weight is None:
            return second
        if is_sequential(final := split(second)[1]):
            raise ValueError(
                "With `second_weight`, `second` cannot be a SequentialGMM. Nest the "
                "earlier steps in `first`."
            )
        if final.weight_type == "frequency":
            raise ValueError(
                '`second_weight` holds sampling weights. Remove weight_type="frequency" '
                "from `second`."
            )
        final.weight_type = "sampling"
        return second

    def _refuse_weighing_twice(self, first: Any, data: Data, made: Data) -> None:
        if self.second_weight is None or not isinstance(data.weights, str):
            return
        X = Columns(data.X)
        j = X.locate("sample_weight", data.weights)[0]
        # Whatever `generate` does with this column, it gets the product right just once.
        other = X.replacing(j, X.numeric(j) * 2).native
        both = (Columns(generated(self.generate, first, t)[0]) for t in (data.X, other))
        a, b = (
            t.numeric(t.locate("second_weight", self.second_weight)[0]) for t in both
        )
        if a.shape == b.shape and np.allclose(2 * a, b, 1e-9, 0, True):
            raise ValueError(
                f"`second_weight` holds {data.weights!r} already, and `sample_weight` "
                "would multiply it by that again. Leave it out in `generate`."
            )

    def _fit(self, X: Any, y: Any, sample_weight: Any, reuse: Reuse | None) -> Self:
        """Fit in silence. In a resample the steps keep what they have learnt."""
        drawn = reuse and reuse.resample
        twin = self._copy()
        if drawn is None:
            twin._replace_fitted({})
            twin.make_spec()
            steps = fresh(self.first), self._unfitted_second()
        else:
            steps = vars(self)["first_"], vars(self)["second_"]
            reuse = reuse and reuse._replace(resample=Resample())
        table, notes = Columns(X), Diagnostics()
        check_aligned(X, y, "y")
        data = Data(table.native, y, sample_weight, np.arange(table.length))
        with silence():
            first = fit_step(steps[0], data.X, None, sample_weight, reuse)
            made = self._second_data(first, data)
            if drawn is None:
                check_rows(data.X, made)
                self._refuse_weighing_twice(first, data, made)
            second = fit_step(steps[1], *made[:3], reuse)
            vars(twin).update(first_=first, second_=second)
            chain = Chain(twin, data, "SequentialGMM")
            dependence_of(chain)
            slopes = chain.slopes(notes, quick=drawn is not None)
            counted = counted_attributes(chain, *slopes, drawn and drawn.rows, notes)
        early, late = (split(step)[1] for step in (first, second))
        notes[:0] = [
            type(w)(f"First step: {w}") for w in early.warnings_
        ] + late.warnings_
        state = counted["_state_"]
        state.conventions["First step"] = "; then ".join(
            f"{type(fit).__name__}, {len(fit.params_)} parameters, {fit.n_samples_} observations"
            for fit in fits_of(twin)[:-1]
        )
        attributes = {
            name: getattr(late, name) for name in SAME.split() if hasattr(late, name)
        }
        attributes |= estimates_of(second) | counted
        attributes |= {
            "first_": first,
            "second_": second,
            "converged_": early.converged_ and late.converged_,
            "warnings_": list(notes),
            "n_features_in_": table.width,
            "_reading_": {
                "weights": sample_weight
                if isinstance(sample_weight, str)
                else sample_weight is not None
            },
        }
        if table.named:
            attributes["feature_names_in_"] = np.array(table.keys, dtype=object)
        if reuse is None:
            emit(notes, 2)
        self._replace_fitted(attributes)
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit both steps, and find the errors of the second.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The data of both steps, with their outcomes.
        y : array-like of shape (n_samples,), default=None
            The second step's target, if X does not hold it.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Weights for both steps, which must have the same `weight_type`.

        Returns
        -------
        self
        """
        return self._fit(X, self._paired(X, y), sample_weight, None)

    @available_if(_predicts)
    def predict(self, X: Any, return_std: bool = False) -> Array:
        """Return the second step's predictions, from the columns generated for X.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            With all the columns that `generate` reads.
        return_std : bool, default=False
            Must be False: a prediction's error has a part from each step.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN for a row that `generate` leaves out.
        """
        check_is_fitted(self)
        if return_std:
            raise ValueError(
                "A SequentialGMM has no `return_std`, since generated columns have errors "
                "of their own. Use delta_method on inference.stack of both steps."
            )
        X, fitted = Columns(X).native, vars(self)
        made = self._second_data(
            fitted["first_"], Data(X, None, None, np.arange(count_rows(X)))
        )
        values = np.asarray(fitted["second_"].predict(made.X))
        out = np.full((count_rows(X), *values.shape[1:]), np.nan)
        out[made.places] = values
        return out

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
        """Return the second step's score, or the one that `scoring` names.

        Parameters
        ----------
        X, y, sample_weight : array-like
            Held-out data, as in ``fit``.

        Returns
        -------
        float
            Higher is better.
        """
        check_is_fitted(self)
        data = self._given_data(X, self._paired(X, y), sample_weight, "The score")
        fit, own = self._steps(data)[-1]
        return fit.score(*own[:3])

    def _influences(
        self, X: Any, y: Any, sample_weight: Any, purpose: str
    ) -> Influences:
        with silence():
            chain = Chain(self, self._given_data(X, y, sample_weight, purpose), purpose)
            labels = labels_of(chain, dependence_of(chain)).native
        h, extra = chain.h @ self._slopes_.T, sandwich(self._slopes_, chain.extra)
        correction = chain.parts[-1].correction
        return Influences(labels, h, chain.used, chain.counts, correction, extra)

    def _influence(self, data: Data) -> Array:
        """Return the influences of any rows, which need not be the fit's."""
        each = np.split(
            self._slopes_, np.cumsum([len(f.params_) for f in fits_of(self)]), axis=1
        )
        h = np.zeros((len(data.places), len(self.params_)))
        for (fit, own), slopes in zip(self._steps(data), each, strict=False):
            h[own.places] += finite(np.asarray(fit.influence(*own[:3]))) @ slopes.T
        return h

    def influence(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> Any:
        """Return each row's share of the estimate's error, through both steps.

        Parameters
        ----------
        X, y, sample_weight : array-like
            The data of the fit.

        Returns
        -------
        ndarray or data frame of shape (n_samples, n_params)
            As in :meth:`GMMRegressor.influence`. A row that only the first step uses
            has an influence too.
        """
        check_is_fitted(self)
        h = self._influence(self._given_data(X, y, sample_weight, "`influence`"))
        return labelled_influence(h, X, self)

    def j_test(self, form: str = "auto") -> HypothesisTest:
        """Test the second step's overidentifying restrictions, counting the first step.

        Parameters
        ----------
        form : {"auto", "general"}, default="auto"
            Both are the general form, since the weight ignores the first step.

        Returns
        -------
        HypothesisTest
        """
        return super().j_test(choose("form", form, ["auto", "general"]))
