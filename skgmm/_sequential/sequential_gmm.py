"""Two estimators in turn, with errors that count the first."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.calling import check_callable
from skgmm._data.columns import Columns
from skgmm._data.data_spec import Resample
from skgmm._data.dataset import Dataset
from skgmm._data.frames import check_aligned
from skgmm._gmm.problem import Problem
from skgmm._meta.influences import Influences
from skgmm._meta.wrappers import split
from skgmm._results.estimates import Results
from skgmm._results.hypothesis import HypothesisTest
from skgmm._sequential.counted_errors import sequential_attributes
from skgmm._sequential.first_step_noise import Chain, total_influence
from skgmm._sequential.generated import Data, check_generated, generated, second_data
from skgmm._sequential.held_out_steps import held_out_precision
from skgmm._sequential.nesting import (
    Step,
    check_step,
    fit_step,
    fits_of,
    fresh,
    is_pipeline,
    is_sequential,
    steps_of,
)
from skgmm._sequential.step_labels import labels_of
from skgmm._utils.linalg import Array, sandwich
from skgmm._utils.validation import choose
from skgmm._utils.warnings import emit, silence
from skgmm.base import MomentEstimator
from skgmm.base._estimator import Withheld
from skgmm.base._options import SHARED
from skgmm.base._spec import Reuse, Spec


def _predicts(estimator: Any) -> bool:
    return hasattr(estimator.second, "predict")


def _fit_first(first: Any, data: Data, reuse: Reuse | None) -> Any:
    try:
        return fit_step(first, data.X, None, data.weights, reuse)
    except ValueError as error:
        if "y is None" not in str(error):
            error.add_note("Raised as `first` was fitted.")
            raise
        raise ValueError(
            f"`first` gets no y, and this {type(first).__name__} needs one. Name its "
            'outcome in X, as formula="price ~ cost" does. An estimator that always '
            "needs y can only be the last step."
        ) from error


def _fit_second(model: Any, second: Any, given: Data, reuse: Reuse | None) -> Any:
    data, column = model._second_data(given), model.second_weight
    try:
        return fit_step(second, data.X, data.y, data.weights, reuse)
    except ValueError as error:
        weights = f", with `second_weight` {column!r} as its `sample_weight`"
        error.add_note(
            "Raised as `second` was fitted to what `generate` returned"
            f"{weights * (column is not None)}."
        )
        if len(data.places) < len(given.places) and "one PSU" in str(error):
            error.add_note('In `generate`, keep all rows, with NaN and missing="drop".')
        for note in vars(split(model.first_)[1])["warnings_"]:
            error.add_note(f"The first step warned: {note}")
        raise


class SequentialGMM(MomentEstimator):
    """Estimation in two steps, where the first generates columns for the second.

    Control functions, inverse-probability weights and Heckman's correction are of this
    kind. The estimates are the second step's, and their errors count the noise of the
    first. Either step may be a ``SequentialGMM`` itself.

    Most fits need only `first`, `second` and `generate`. Options such as `clusters` are
    set on the steps.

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
    0.0363 0.0357
    """

    _scores = ("precision",)
    first_: Any
    second_: Any
    # How the estimate moves with the influences on each step.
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

    def _parameter_results(self) -> Results:
        last = fits_of(self)[-1]._parameter_results()
        return super()._parameter_results()._replace(restrictions=last.restrictions)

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
            "step. Use wald_test, delta_method, inference.stack or the bootstrap, "
            "which count the first step; or write both steps as one NonlinearGMM."
        )

    def read_data(self, X: Any, y: Any = None) -> Dataset:
        """Refuse, since each step reads its own data."""
        raise ValueError("Each step reads its own data. Use first_ or second_.")

    def _prediction(self, X: Any, memo: Any = None) -> Any:
        raise ValueError(
            "A SequentialGMM has no margins, since a generated column could move with "
            "a variable or stay. Generate each row's effect for a further step that "
            "takes their mean."
        )

    def _second_data(self, data: Data) -> Data:
        new, places = generated(self.generate, self.first_, data.X)
        piped = is_pipeline(self.second)
        return second_data(new, places, data, self.second_weight, piped)

    def _steps(self, data: Data) -> list[Step]:
        earlier = steps_of(self.first_, data._replace(y=None))
        return earlier + steps_of(self.second_, self._second_data(data))

    def _later_data(self, X: Any, y: Any, sample_weight: Any, user: str) -> Data:
        self._require_rows(X, user)
        X = self._columns_like_fit(X).native
        return Data.of(X, y, self._weights(sample_weight, user, 3))

    def _unfitted_steps(self) -> tuple[Any, Any]:
        """Return copies of the steps, in which weights are of one kind."""
        steps = fresh(self.first), fresh(self.second)
        first, second = (split(step)[1] for step in steps)
        kinds = {each.make_spec().data.weight_type for each in (first, second)}
        for each in (first, second) if kinds == {"auto", "sampling"} else ():
            if not is_sequential(each):
                each.weight_type = "sampling"
        if self.second_weight is None:
            return steps
        if is_sequential(second):
            raise ValueError(
                "With `second_weight`, `second` cannot be a SequentialGMM. Nest the "
                "earlier steps in `first`."
            )
        if second.weight_type == "frequency":
            raise ValueError(
                "`second_weight` holds sampling weights. Remove "
                'weight_type="frequency" from `second`.'
            )
        second.weight_type = "sampling"
        return steps

    def _fit(self, X: Any, y: Any, sample_weight: Any, reuse: Reuse | None) -> Self:
        """Fit both steps. In a resample they keep what they have learnt."""
        if reuse is not None and type(self).fit is not SequentialGMM.fit:
            raise TypeError(
                f"This tool cannot follow the `fit` of {type(self).__name__}. Put its "
                "changes into `generate` or into a step, and use SequentialGMM itself."
            )
        twin, drawn = self._copy(), reuse and reuse.resample
        if drawn is None:
            twin._replace_fitted({})
            twin.make_spec()
            first, second = self._unfitted_steps()
        else:
            first, second = self.first_, self.second_
            reuse = reuse and reuse._replace(resample=Resample())
        if sparse.issparse(X):
            raise TypeError("SequentialGMM takes no sparse X. Use X.toarray().")
        check_aligned(X, y, "y")
        data = Data.of(X, y, sample_weight)
        with silence():
            twin.first_ = _fit_first(first, data, reuse)
            if drawn is None:
                check_generated(self.generate, twin.first_, data, self.second_weight)
            twin.second_ = _fit_second(twin, second, data, reuse)
            attributes = sequential_attributes(twin, data, drawn)
        if reuse is None:
            emit(attributes["warnings_"], 2)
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
                "A SequentialGMM has no `return_std`, since generated columns have "
                "errors of their own. Use delta_method on inference.stack of both "
                "steps."
            )
        made = self._second_data(data := Data.of(X, None, None))
        if not Columns(made.X).named:  # otherwise the steps find their own columns
            self._columns_like_fit(X)
        values = np.asarray(self.second_.predict(made.X))
        out = np.full((len(data.places), *values.shape[1:]), np.nan)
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
        data = self._later_data(X, self._paired(X, y), sample_weight, "The score")
        fit, own = self._steps(data)[-1]
        if (self._scoring() or fit._scoring()) == "precision":
            return held_out_precision(self, data, None)
        return fit.score(*own[:3])

    def _precision(self, X: Any, y: Any, sample_weight: Any, params: Any) -> float:
        data = self._later_data(X, y, sample_weight, "The score")
        return held_out_precision(self, data, params)

    def _moment_score(self, X: Any, y: Any, sample_weight: Any) -> float:
        fit, own = self._steps(self._later_data(X, y, sample_weight, "The score"))[-1]
        return fit._moment_score(*own[:3])

    def _influences(self, X: Any, y: Any, weights: Any, purpose: str) -> Influences:
        chain = Chain(self, self._later_data(X, y, weights, purpose), purpose)
        labels = labels_of(chain.data, chain.steps).native
        h, extra = chain.h @ self._slopes_.T, sandwich(self._slopes_, chain.extra)
        correction = chain.parts[-1].correction
        return Influences(labels, h, chain.used, chain.counts, correction, extra)

    def _influence(self, X: Any, y: Any, sample_weight: Any) -> Array:
        data = Data.of(self._columns_like_fit(X).native, y, sample_weight)
        return total_influence(self._steps(data), self._slopes_, len(data.places))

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


# The options that all estimators share are the steps' own.
for _option in SHARED:
    setattr(SequentialGMM, _option, Withheld())
