"""A search over sets of moments, from one fit."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import sklearn
from scipy import stats
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_names import locate_params
from skgmm._data.columns import Columns
from skgmm._data.frames import pandas_index, take_rows
from skgmm._data.time import note_shuffled
from skgmm._gmm.problem import Problem
from skgmm._meta.wrappers import problem_through_fit, split, unwrap
from skgmm._results.fit import Fit, fit_problem
from skgmm._utils.linalg import Array
from skgmm._utils.validation import check_count, check_flag, choose, listing
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._precision import HeldOut
from skgmm.base._spec import Reuse
from skgmm.exceptions import ConvergenceWarning, IdentificationWarning
from skgmm.model_selection._candidates import (
    Positions,
    Scorer,
    all_instruments,
    best_set,
    forward,
    of_instruments,
    of_moments,
    read_candidates,
)
from skgmm.model_selection._cv_results import standard_error
from skgmm.model_selection._held_out import Fold, splits
from skgmm.model_selection._linearised import Linearised
from skgmm.model_selection._risk import moved, of_data, overfitted, samples, simulates
from skgmm.storage import StoredEstimator

# A first choice, from this share of the samples, says where to simulate the rest.
FIRST_SHARE = 0.25


def _risks(drawn: Linearised, columns: list[int]) -> tuple[Scorer, Scorer]:
    """Return the score of "risk", and each parameter's squared errors."""
    errors = cache(lambda s: np.square(drawn.estimates(list(s)) - drawn.params))
    return lambda s: -errors(s)[:, columns or slice(None)].sum(axis=1), errors


def _delegates(method: str) -> Callable[[Any], bool]:
    return lambda search: (
        bool(search.refit)
        and hasattr(getattr(search, "best_estimator_", search.estimator), method)
    )


@dataclass(repr=False, eq=False)
class MomentSearchCV(MetaEstimatorMixin, StoredEstimator):
    """Choose the moments or instruments to fit, from one fit and its Jacobian.

    Each candidate's estimate is one Gauss-Newton step from that fit, so none needs
    a search of its own. Every moment is taken to be valid; to find false ones, use
    :func:`skgmm.inference.select_moments`.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model. A copy of it is fitted once, with all candidate instruments.
    candidates : list of lists, dict or "forward"
        Values of the estimator's `moments`, or ``{"instruments": [...]}`` with lists
        of columns. "forward" starts from the best set with one moment per parameter,
        and adds the best further moment in turn.
    criterion : {"risk", "held-out"}, default="risk"
        "risk" is the mean squared error over samples simulated from the fit, or
        resampled if it cannot simulate them. Each sample has its own weight.
        "held-out" cross-validates by :func:`skgmm.metrics.precision_scorer`.
    cv : int, splitter or iterable, default=None
        The folds of "held-out". A number, by default 5, cuts the rows in time
        order and keeps clusters whole.
    params : names or indices, default=None
        The parameters that count. None takes all. "risk" adds up their squared
        errors in their own units.
    refit : bool, default=True
        Whether to fit the chosen moments, for ``best_estimator_`` and ``predict``.
    n_samples : int, default=200
        The samples behind "risk". The estimator's `random_state` seeds them.

    Attributes
    ----------
    best_params_ : dict
        The chosen `moments` or `instruments`, ready for the estimator's ``set_params``.
    best_estimator_ : estimator
        The fit to them, whose standard errors take the choice as given.
    best_index_ : int
        Their place in `cv_results_`.
    best_score_ : float
        Their mean score.
    cv_results_ : dict
        An entry per candidate in "params", "moment_names", "n_moments",
        "mean_test_score", "std_test_score" and "rank_test_score". Higher scores
        are better, so a risk has a minus sign. They are NaN for a set that does
        not identify the parameters. "gap_std_error" is the standard error of the
        gap to the best score. "risk" adds "rmse_<name>" for each parameter, and
        "held-out" adds "split<i>_test_score".

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import SMMEstimator
    >>> from skgmm.model_selection import MomentSearchCV
    >>> X = np.random.default_rng(0).lognormal(0, 0.6, size=(600, 1))
    >>> model = SMMEstimator(
    ...     lambda params, shocks, X: np.exp(params[0] + params[1] * shocks),
    ...     lambda X, y: np.hstack([X, X**2, np.log(X), np.log(X) ** 2]),
    ...     start=[0.1, 0.5],
    ...     random_state=0,
    ... )
    >>> MomentSearchCV(model, [[0, 1], [2, 3], [0, 1, 2, 3]]).fit(X).best_params_
    {'moments': [2, 3]}
    """

    estimator: Any
    candidates: Any
    criterion: str = "risk"
    cv: Any = None
    params: Any = None
    refit: bool = True
    _: KW_ONLY
    n_samples: int = 200

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)

    def _samples(
        self, fit: Fit, data: Linearised, sets: list[Positions], columns: list[int]
    ) -> Linearised:
        """Return the samples behind "risk"."""
        count = check_count("n_samples", self.n_samples, 20)
        if simulates(fit):
            # The fit to all moments can be poor, which is why one chooses among them.
            score = _risks(samples(fit, data, round(FIRST_SHARE * count)), columns)[0]
            first = best_set(sets or forward(data, score), score)
            data = moved(fit, data, data.estimates(list(first))[0])
        return samples(fit, data, count)

    def _folds(
        self, fit: Fit, data: Linearised, fitted: Any, arrays: list[Any], groups: Any
    ) -> list[Fold]:
        attributes = fitted.make_attributes(fit)
        # The whole design has passed, so only a fold can leave a stratum one PSU.
        for key, value in fitted.get_params().items():
            if key.endswith("__lonely_psu") and value == "raise":
                fitted.set_params(**{key: "centered"})
        fitted._replace_fitted(attributes)

        def problem(index: Array) -> Any:
            rows = (a if isinstance(a, str) else take_rows(a, index) for a in arrays)
            return problem_through_fit(fitted, fitted._as_fitted(), *rows)

        model, (X, y, _) = fit.problem.full, arrays
        whole = HeldOut(model, fit.problem.settings.covariance)
        fresh = whole.simulated(data.params, 2 * model.rows.n)
        folds, notes = [], Diagnostics()
        for train, test in splits(self.cv, fit.problem, X, y, groups):
            if fit.problem.settings.covariance.serial and fitted.time is None:
                index = pandas_index(take_rows(X, test))
                note_shuffled(np.asarray(test) if index is None else index, notes)
            folds.append(Fold(fit, data, problem(train), problem(test), fresh))
        emit(notes, 2)
        return folds

    def _prefix(self) -> str:
        """Return what a pipeline puts before the options of its final estimator."""
        estimator = clone(self.estimator)
        final, parts = split(estimator)[1], estimator.get_params().items()
        return next((f"{key}__" for key, part in parts if part is final), "")

    def _refitted(self, best: dict[str, Any], X: Any, y: Any, weights: Any) -> Any:
        # A second clone forgets the search, of which its `score` need not warn.
        estimator = clone(clone(self.estimator).set_params(**best))
        key = "sample_weight"
        if (
            isinstance(estimator, sklearn.pipeline.Pipeline)
            and not get_config()["enable_metadata_routing"]
        ):
            key = self._prefix() + key
        return estimator.fit(X, y, **({} if weights is None else {key: weights}))

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit the estimator once, score the candidates, and fit the best.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As in the estimator's ``fit``.
        groups : array-like of shape (n_samples,), default=None
            Labels of the rows that belong in one fold, for `cv`.

        Returns
        -------
        self
        """
        risk = choose("criterion", self.criterion, ["risk", "held-out"]) == "risk"
        refit = check_flag("refit", self.refit)
        option, given = read_candidates(self.candidates, self._prefix())
        final, *arrays = unwrap(clone(self.estimator), X, y, sample_weight)
        arrays.append(sample_weight)
        notes = Diagnostics()
        problem, sets = _problem_and_sets(final, arrays, option, given or [], notes)
        fit = fit_problem(replace(problem, notes=()))
        data, names = of_data(fit), problem.full.basis.names
        columns = locate_params("params", self.params, problem.space.names)
        if columns and not fit.sensitivity.tangent[columns].any():
            raise ValueError(
                "`params` names no parameter that is estimated. Name a free one."
            )
        if risk:
            drawn = self._samples(fit, data, sets, columns)
            score, errors = _risks(drawn, columns)
        else:
            folds = self._folds(fit, data, final, arrays, groups)
            score = cache(lambda s: np.array([f.score([*s], columns) for f in folds]))
        sets = sets or forward(data, score)
        scores = np.array([score(positions) for positions in sets])
        labels = [[names[i] for i in positions] for positions in sets]
        key = self._prefix() + option
        results = _results(scores, [{key: c} for c in given or labels])
        results |= {"moment_names": labels, "n_moments": np.array(list(map(len, sets)))}
        if risk:
            rmse = np.sqrt([errors(positions).mean(axis=0) for positions in sets]).T
            results |= {
                f"rmse_{n}": e for n, e in zip(problem.space.names, rmse, strict=True)
            }
        else:
            results |= {f"split{i}_test_score": s for i, s in enumerate(scores.T)}
        notes.merge(() if refit else problem.notes)
        notes.merge(
            ConvergenceWarning(f"In the fit that the search starts from: {note}")
            for note in fit.notes
            if isinstance(note, ConvergenceWarning)
        )
        if given and (lost := np.flatnonzero(np.isnan(scores).any(axis=1))).size:
            notes.add(
                IdentificationWarning,
                f"The `candidates` {listing(given[i] for i in lost)} do not identify "
                "the parameters, and have no score. Add moments to them.",
            )
        index = int(results["rank_test_score"].argmin())
        if risk:
            notes.merge(overfitted(drawn, data, list(sets[index])))
        emit(notes)
        found = {
            "cv_results_": results,
            "best_index_": index,
            "best_params_": results["params"][index],
            "best_score_": float(results["mean_test_score"][index]),
            "n_features_in_": (read := Columns(X)).width,
        }
        if read.named:
            found["feature_names_in_"] = np.array(read.keys, dtype=object)
        if refit:
            found["best_estimator_"] = self._refitted(
                results["params"][index], X, y, sample_weight
            )
        self._replace_fitted(found)
        return self

    @available_if(_delegates("predict"))
    def predict(self, X: Any, **options: Any) -> Any:
        """Return ``best_estimator_.predict(X, **options)``, as with `return_std`."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X, **options)

    @available_if(_delegates("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return ``best_estimator_.score(X, y, sample_weight)``."""
        check_is_fitted(self)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.best_estimator_.score(X, y, **weights)


def _problem_and_sets(
    final: Any, arrays: list[Any], option: str, given: list[Any], notes: Diagnostics
) -> tuple[Problem, list[Positions]]:
    """Return the problem that has all the candidates' moments, and where they are."""
    if option == "moments":
        problem = problem_through_fit(final, Reuse(), *arrays)
        return problem, of_moments(problem, given, notes) if given else []

    def using(instruments: Any) -> Problem:
        final.set_params(instruments=instruments)
        return problem_through_fit(final, Reuse(), *arrays)

    everything = all_instruments(final, given)
    parts, whole = [using(c) for c in given], using(everything)
    return whole, [
        of_instruments(whole, *pair) for pair in zip(parts, given, strict=True)
    ]


def _results(scores: Array, params: list[dict[str, Any]]) -> dict[str, Any]:
    means = scores.mean(axis=1)
    if np.isnan(means).all():
        raise ValueError(
            "None of the `candidates` identifies the parameters. Each needs at least "
            "one moment per parameter; in a linear model those include the constant "
            "and the exogenous regressors."
        )
    ranks = stats.rankdata(np.where(np.isnan(means), np.inf, -means), "min")
    with np.errstate(invalid="ignore"):
        gaps = scores - scores[ranks.argmin()]
        return {
            "params": params,
            "mean_test_score": means,
            "std_test_score": scores.std(axis=1),
            "rank_test_score": ranks.astype(int),
            "gap_std_error": standard_error(gaps),
        }
