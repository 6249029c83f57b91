"""Tests of parameter values that stay valid under weak identification."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._callables.parameter_names import by_entry, locate_params
from skgmm._callables.parameter_options import read_params, read_restrictions
from skgmm._callables.transformations import as_texts
from skgmm._data.matching import axis_labels
from skgmm._gmm.problem import Problem
from skgmm._gmm.steps import take_steps
from skgmm._linear.equations import Equations
from skgmm._meta.wrappers import problem_of
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.space import independent_rows
from skgmm._results.hypothesis import HypothesisTest
from skgmm._utils.linalg import Array, finite
from skgmm._utils.validation import choose
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.inference._pivots import LinearPivots, general_pivots

TESTS = ["anderson-rubin", "kleibergen", "clr"]


def endogenous_columns(problem: Problem) -> list[int]:
    """Return the endogenous parameters of one unrestricted linear equation."""
    model = problem.model
    single = model.n_equations == 1 and problem.space.restriction is None
    return model.endogenous(0) if single and isinstance(model, Equations) else []


class WeakTester:
    """One test of the parameters `columns`, ready for any values of them."""

    def __init__(
        self, problem: Problem, columns: list[int], test: str, form: str = "auto"
    ) -> None:
        self.problem, self.columns, self.test = problem, columns, test
        form = choose("form", form, ["auto", "wald", "score"])
        self.linear: LinearPivots | None = None
        model, self.g = problem.model, problem.model.mean_function()
        if isinstance(model, Equations) and sorted(columns) == endogenous_columns(
            problem
        ):
            self.linear = LinearPivots(problem, model.reduced_form(0), form == "score")
        elif test == "clr" or form == "wald":
            raise ValueError(
                f"{'clr_test' if test == 'clr' else 'The Wald form'} needs one "
                "unrestricted linear equation, and values for all its endogenous "
                "coefficients and no others. Otherwise use kleibergen_test or "
                "anderson_rubin_test."
            )
        if len(columns) < len(problem.start) and not self.g.linear:
            # Fits under the null start from the estimate, with its derivative steps.
            history = take_steps(problem, self.g)
            self.problem, self.g = replace(problem, start=history.params), history.g
            # A later fit may yet turn to the search that spares evaluations.
            if self.costly or self.g.costly is not None:
                A = history.weight.C @ finite(history.g.jacobian(history.params))
                self.covariance = np.linalg.pinv(A.T @ A)[:, columns]
        self.profile = [self.problem.start]

    @property
    def costly(self) -> bool:
        """Whether the search spares evaluations, so that the tests should too."""
        return self.g.interpolation is not None

    def _along_profile(self, values: Array) -> Array:
        """Guess the other parameters from the two nearest fits under the null."""
        known, space = np.array(self.profile), self.problem.space
        gaps = values - known[:, self.columns]
        nearest = np.argsort(np.abs(gaps).sum(axis=1), kind="stable")[:2]
        (last, *before), gap = known[nearest], gaps[nearest[0]]
        moves = (last - before[0])[:, None] if before else self.covariance
        move = moves @ np.linalg.lstsq(moves[self.columns], gap)[0]
        for share in (1, 0.5):
            guess = np.clip(last + share * move, space.lower, space.upper)
            guess[self.columns] = values
            if space.contains(guess) and np.isfinite(self.g(guess)).all():
                return guess
        return last

    def along(self, a: Array) -> HypothesisTest:
        assert self.linear is not None
        if self.test == "clr":
            return self.linear.clr(a)
        with_k = self.test == "kleibergen"
        pivots = self.linear.at(a, with_k)
        return pivots.kleibergen() if with_k else pivots.anderson_rubin()

    def __call__(self, values: Array, notes: Diagnostics) -> HypothesisTest:
        if self.linear is not None:
            return self.along(np.append(1, -values[np.argsort(self.columns)]))
        restriction = Restriction.fixing(len(self.problem.start), self.columns, values)
        with_k, problem = self.test == "kleibergen", self.problem
        if self.costly:
            problem = replace(problem, start=self._along_profile(values))
        pivots, params = general_pivots(problem, self.g, restriction, with_k, notes)
        self.profile.append(params)
        return pivots.kleibergen() if with_k else pivots.anderson_rubin()


def _fixed_by(text: Any, names: list[str]) -> dict[str, float]:
    """Return the values that equations such as "a = b = 0" give their parameters."""
    restriction = read_restrictions(text, names, "params", "This test")
    assert restriction is not None
    R, r = np.asarray(restriction.matrix), np.asarray(restriction.target)
    named = np.flatnonzero(R.any(axis=0))
    if len(R) != len(named) or len(independent_rows(R)) < len(R):
        raise ValueError(
            "`params` must give one value to each parameter that it names, as in "
            f"'a = 0, b = 1'; got {text!r}."
        )
    values = np.linalg.solve(R[:, named], r)
    return {names[j]: value for j, value in zip(named, values, strict=True)}


def _hypothesis(problem: Problem, params: Any) -> tuple[list[int], Array]:
    names, endogenous = problem.space.names, endogenous_columns(problem)
    if as_texts(params):
        params = _fixed_by(params, names)
    if hasattr(params, "iloc") and axis_labels(params)[0] is not None:
        params = params.to_dict()
    if isinstance(params, Mapping) and params:
        params = by_entry("params", params, names)
        restriction = read_restrictions(params, names, "params")
        assert restriction is not None and restriction.target is not None  # noqa: PT018
        return locate_params("params", list(params), names), restriction.target
    if params is None and not endogenous:
        raise ValueError(
            f"Give the values to test in `params`, such as {{{names[-1]!r}: 0}}."
        )
    if params is None:
        return endogenous, np.zeros(len(endogenous))
    columns = (
        endogenous if np.size(params) == len(endogenous) else list(range(len(names)))
    )
    return columns, read_params("params", params, [names[j] for j in columns])


def _run(
    test: str, problem: Problem, params: Any, form: str = "auto"
) -> HypothesisTest:
    (columns, values), notes = _hypothesis(problem, params), Diagnostics(problem.notes)
    try:
        result = WeakTester(problem, columns, test, form)(values, notes)
    except FloatingPointError as error:
        raise ValueError(
            f"{error} Test values at which the model is defined."
        ) from None
    emit(notes)
    return result


def anderson_rubin_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    params: Any = None,
    *,
    form: str = "auto",
    sample_weight: Any = None,
) -> HypothesisTest:
    """Test parameter values by whether the moments hold at them.

    In a nonlinear model this is Stock and Wright's S test. Parameters that
    `params` leaves out are fitted by CUE, and must be strongly identified. The
    test also rejects if the overidentifying restrictions are false.

    Parameters
    ----------
    estimator : estimator or pipeline
        The model, fitted or not, whose covariance is used. It is not changed.
    X, y : array-like, default=None
        The data, as in ``fit``. Leave them out after ``fit_moments``.
    params : str, dict or array-like, default=None
        The null hypothesis: values by name, as in ``"educ = 0.1"``, for all parameters,
        or for a linear equation's endogenous coefficients. None tests that those are
        zero.
    form : {"auto", "wald", "score"}, default="auto"
        "wald" takes S from the reduced form's residuals, and "score" from the
        moments under the null. "auto" is "wald" for all the endogenous
        coefficients of a linear equation, and otherwise "score".
    sample_weight : array-like, default=None
        As in ``fit``.

    Returns
    -------
    HypothesisTest
        Chi-squared, or F under finite-sample inference.

    References
    ----------
    Anderson and Rubin (1949); Stock and Wright (2000).
    """
    return _run(
        "anderson-rubin", problem_of(estimator, X, y, sample_weight), params, form
    )


def kleibergen_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    params: Any = None,
    *,
    sample_weight: Any = None,
) -> HypothesisTest:
    """Test parameter values by Kleibergen's K, the CUE's score.

    It has one degree of freedom per tested parameter, but no power at other
    stationary points of the criterion.

    Parameters
    ----------
    estimator, X, y, params, sample_weight
        As in :func:`anderson_rubin_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Kleibergen (2005).
    """
    return _run("kleibergen", problem_of(estimator, X, y, sample_weight), params)


def clr_test(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    params: Any = None,
    *,
    sample_weight: Any = None,
) -> HypothesisTest:
    """Test a linear equation's endogenous coefficients by Moreira's CLR.

    Under any covariance but the homoskedastic, this is Kleibergen's version,
    built from the S, K and rank statistics. With several endogenous regressors
    the p-value is an upper bound.

    Parameters
    ----------
    estimator, X, y, params, sample_weight
        As in :func:`anderson_rubin_test`.

    Returns
    -------
    HypothesisTest

    References
    ----------
    Moreira (2003).
    """
    return _run("clr", problem_of(estimator, X, y, sample_weight), params)
