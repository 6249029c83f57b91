"""A search over sets of moments, from one fit."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from itertools import combinations
from math import comb
from typing import Any, Self

import numpy as np
import sklearn
from scipy import linalg, stats
from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skgmm._data.columns import Columns
from skgmm._data.frames import take_rows
from skgmm._linear.equations import Equations
from skgmm._meta.wrappers import problem_through_fit, split, unwrap
from skgmm._results.fit import Fit, fit_problem
from skgmm._utils.linalg import Array, column_norms, positive, root_diagonal
from skgmm._utils.validation import check_count, check_flag, choose, listing, locate
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._spec import Reuse
from skgmm.exceptions import ConvergenceWarning, IdentificationWarning
from skgmm.model_selection._held_out import Fold, splits
from skgmm.model_selection._linearised import Linearised
from skgmm.model_selection._risk import moved, of_data, samples, simulates
from skgmm.storage import StoredEstimator

# A set's positions, and its score in each sample or fold.
Scorer = Callable[[tuple[int, ...]], Array]
# "forward" tries so many smallest sets at most, and so many additions without gain.
FIRST_SETS, PATIENCE = 200, 3
# A first choice, from this share of the samples, says where to simulate the rest.
FIRST_SHARE = 0.25


def _best(sets: list[tuple[int, ...]], score: Scorer) -> tuple[int, ...]:
    return max(sets, key=lambda s: np.nan_to_num(score(s).mean(), nan=-np.inf))


def _smallest_sets(data: Linearised) -> list[tuple[int, ...]]:
    """Return the sets with a moment for each parameter, or the most promising one."""
    problem, to_raw = data.problem, data.problem.full.basis.to_raw
    names, pool = problem.full.basis.names, problem.model.basis.positions.tolist()
    # Exogenous regressors are their own instruments in every set.
    linear = isinstance(problem.model, Equations)
    own = [i for i in pool if linear and names[i] in problem.space.names]
    others = [i for i in pool if i not in own]
    needed = max(data.tangent.shape[1] - len(own), int(not own))
    if comb(len(others), needed) <= FIRST_SETS:
        return [tuple(sorted([*own, *more])) for more in combinations(others, needed)]
    A = (
        to_raw
        @ data.D[0]
        / positive(root_diagonal(to_raw @ data.S[0] @ to_raw.T))[:, None]
    )
    A = A / positive(column_norms(A))
    left = A[others] @ linalg.null_space(A[own]) if own else A[others]
    order = linalg.qr(left.T, mode="r", pivoting=True)[1]
    return [tuple(sorted([*own, *(others[i] for i in order[:needed])]))]


def _forward(data: Linearised, score: Scorer) -> list[tuple[int, ...]]:
    """Add the best moment in turn, and return every set that was tried."""
    pool = tuple(data.problem.model.basis.positions.tolist())
    tried = _smallest_sets(data)
    chosen = _best(tried, score) if tried else pool
    while len(chosen) < min(len(pool), len(_best(tried or [pool], score)) + PATIENCE):
        wider = [tuple(sorted([*chosen, i])) for i in pool if i not in chosen]
        chosen, tried = _best(wider, score), tried + wider
    return tried if pool in tried else [*tried, pool]


def _delegates(method: str) -> Callable[[Any], bool]:
    return lambda search: (
        bool(search.refit)
        and hasattr(getattr(search, "best_estimator_", search.estimator), method)
    )


@dataclass(repr=False, eq=False)
class MomentSearchCV(MetaEstimatorMixin, StoredEstimator):
    """Choose the moments to fit, from one fit and its Jacobian.

    Each candidate's estimate is one Gauss-Newton step from that fit, so none needs
    a search of its own. Every moment is taken to be valid; to find false ones, use
    :func:`skgmm.inference.select_moments`.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model. A copy of it is fitted once, as it is.
    candidates : list of lists, or "forward"
        Values of the estimator's `moments`. "forward" starts from the best set
        with one moment per parameter, and adds the best further moment in turn.
    criterion : {"risk", "held-out"}, default="risk"
        "risk" is the mean squared error over samples simulated from the fit, or
        resampled if it cannot simulate them. Each sample has its own weight.
        "held-out" cross-validates by :func:`skgmm.metrics.moment_scorer`.
    cv : int, splitter or iterable, default=None
        The folds of "held-out". A number, by default 5, cuts the rows in time
        order and keeps clusters whole.
    params : names or indices, default=None
        The parameters whose squared errors "risk" adds up, in their own units.
        None takes all.
    refit : bool, default=True
        Whether to fit the chosen moments, for ``best_estimator_`` and ``predict``.
    n_samples : int, default=200
        The samples behind "risk". The estimator's `random_state` seeds them.

    Attributes
    ----------
    best_params_ : dict
        The chosen `moments`, ready for the estimator's ``set_params``.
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

    def _sets(self, data: Linearised, score: Scorer) -> list[tuple[int, ...]]:
        if isinstance(self.candidates, str):
            choose("candidates", self.candidates, ["forward"], "a list of lists")
            return _forward(data, score)
        names, given = data.problem.full.basis.names, self.candidates
        listed = hasattr(given, "__len__") and not isinstance(given, dict)
        if not (listed and len(given) and all(np.size(c) for c in given)):
            raise ValueError(
                "`candidates` must be 'forward', or a list of non-empty moment lists."
            )
        return [
            tuple(
                range(len(names))
                if c is None
                else sorted(locate("candidates", c, names, "moment"))
            )
            for c in given
        ]

    def _risk(self, fit: Fit, data: Linearised) -> tuple[Scorer, Scorer]:
        """Return the score, and each parameter's squared errors."""
        count = check_count("n_samples", self.n_samples, 20)
        columns = locate("params", self.params, fit.problem.space.names, "parameter")

        def scorers(drawn: Linearised) -> tuple[Scorer, Scorer]:
            errors = cache(lambda s: np.square(drawn.estimates(list(s)) - drawn.params))
            return lambda s: -errors(s)[:, columns or slice(None)].sum(axis=1), errors

        if simulates(fit):
            # The fit to all moments can be poor, which is why one chooses among them.
            score = scorers(samples(fit, data, round(FIRST_SHARE * count)))[0]
            first = _best(self._sets(data, score), score)
            data = moved(fit, data, data.estimates(list(first))[0])
        return scorers(samples(fit, data, count))

    def _held_out(
        self, fit: Fit, data: Linearised, fitted: Any, arrays: list[Any], groups: Any
    ) -> Scorer:
        fitted._replace_fitted(fitted.make_attributes(fit))

        def problem(index: Array) -> Any:
            rows = (a if isinstance(a, str) else take_rows(a, index) for a in arrays)
            return problem_through_fit(fitted, fitted._as_fitted(), *rows)

        folds = [
            Fold(data, problem(train), problem(test))
            for train, test in splits(
                self.cv, fit.problem, arrays[0], arrays[1], groups
            )
        ]
        return cache(lambda s: np.array([fold.score(list(s)) for fold in folds]))

    def _prefix(self) -> str:
        """Return what a pipeline puts before the options of its final estimator."""
        estimator = clone(self.estimator)
        final, parts = split(estimator)[1], estimator.get_params().items()
        return next((f"{key}__" for key, part in parts if part is final), "")

    def _refitted(self, best: dict[str, Any], X: Any, y: Any, weights: Any) -> Any:
        estimator, key = clone(self.estimator).set_params(**best), "sample_weight"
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
        if not risk and self.params is not None:
            raise ValueError(
                'The held-out score judges moments, not `params`. Use criterion="risk".'
            )
        final, *arrays = unwrap(clone(self.estimator), X, y, sample_weight)
        arrays.append(sample_weight)
        problem = problem_through_fit(final, Reuse(), *arrays)
        fit = fit_problem(replace(problem, notes=()))
        data, names = of_data(fit), problem.full.basis.names
        if risk:
            score, errors = self._risk(fit, data)
        else:
            score = self._held_out(fit, data, final, arrays, groups)
        sets = self._sets(data, score)
        scores = np.array([score(positions) for positions in sets])
        labels = [[names[i] for i in positions] for positions in sets]
        given = labels if isinstance(self.candidates, str) else self.candidates
        results = _results(scores, [{f"{self._prefix()}moments": c} for c in given])
        results |= {"moment_names": labels, "n_moments": np.array(list(map(len, sets)))}
        if risk:
            rmse = np.sqrt([errors(positions).mean(axis=0) for positions in sets]).T
            results |= {
                f"rmse_{n}": e for n, e in zip(problem.space.names, rmse, strict=True)
            }
        else:
            results |= {f"split{i}_test_score": s for i, s in enumerate(scores.T)}
        notes = Diagnostics(() if refit else problem.notes)
        notes.merge(
            ConvergenceWarning(f"In the fit that the search starts from: {note}")
            for note in fit.notes
            if isinstance(note, ConvergenceWarning)
        )
        if (
            lost := np.flatnonzero(np.isnan(scores).any(axis=1))
        ).size and given is not labels:
            notes.add(
                IdentificationWarning,
                f"The `candidates` {listing(given[i] for i in lost)} do not identify "
                "the parameters, and have no score. Add moments to them.",
            )
        emit(notes)
        index = int(results["rank_test_score"].argmin())
        found = {
            "cv_results_": results,
            "best_index_": index,
            "best_params_": results["params"][index],
            "best_score_": float(results["mean_test_score"][index]),
            "n_features_in_": (columns := Columns(X)).width,
        }
        if columns.named:
            found["feature_names_in_"] = np.array(columns.keys, dtype=object)
        if refit:
            found["best_estimator_"] = self._refitted(
                results["params"][index], X, y, sample_weight
            )
        self._replace_fitted(found)
        return self

    @available_if(_delegates("predict"))
    def predict(self, X: Any) -> Any:
        """Return ``best_estimator_.predict(X)``."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X)

    @available_if(_delegates("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return ``best_estimator_.score(X, y, sample_weight)``."""
        check_is_fitted(self)
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.best_estimator_.score(X, y, **weights)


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
            "gap_std_error": gaps.std(axis=1) / np.sqrt(max(gaps.shape[1] - 1, 1)),
        }
