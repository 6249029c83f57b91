"""Statistics whose null distribution does not depend on identification."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import integrate, optimize, special
from scipy.linalg import eigh

from skgmm._diagnostics.overidentification import too_few_units
from skgmm._gmm.cue import decorrelate, decorrelated_jacobian
from skgmm._gmm.problem import Problem
from skgmm._gmm.variance_options import PLAIN
from skgmm._linear.reduced_form import ReducedForm
from skgmm._optimize.restriction import Restriction
from skgmm._optimize.space import FreeParameters
from skgmm._optimize.vector_function import VectorFunction
from skgmm._results.fit import fit_problem
from skgmm._results.hypothesis import HypothesisTest, hypothesis_test
from skgmm._utils.linalg import NO_VARIANCE, Array, regress, root_diagonal, whiten
from skgmm._utils.warnings import Diagnostics
from skgmm._variance.small_sample import ReferenceDistribution, Statistic
from skgmm.exceptions import ConvergenceWarning
from skgmm.inference._first_stage import FormCovariance
from skgmm.inference._nested import admissible_start
from skgmm.inference._worst_case import bounded_test, misfit


def clr_pvalue(statistic: float, rank: float, tested: int, moments: int) -> float:
    """Return the CLR test's p-value, given the rank statistic that it conditions on."""
    if statistic <= 0 or tested == moments or rank == np.inf:
        return float(special.chdtrc(tested, max(statistic, 0)))

    # The tested directions' share of a chi-squared vector is sin(angle)^2, a beta.
    def integrand(angle: float) -> float:
        sine, cosine = np.sin(angle), np.cos(angle)
        threshold = statistic * (statistic + rank) / (statistic + rank * sine**2)
        density = sine ** (tested - 1) * cosine ** (moments - tested - 1)
        return special.chdtrc(moments, threshold) * density

    knee = np.arcsin(np.sqrt(min(statistic / (moments + statistic), 0.5)))
    area = integrate.quad(
        integrand, 0, np.pi / 2, epsabs=1e-13, epsrel=1e-10, points=[knee], limit=200
    )
    return min(2 * area[0] / special.beta(tested / 2, (moments - tested) / 2), 1.0)


@dataclass
class Pivots:
    """`s` is the whole criterion, on `df`, and `k` its part along the Jacobian.

    Where correlations are unknown, `forms` holds the matrices of both, and S.
    """

    s: float
    df: int
    k: float
    tested: int
    distribution: ReferenceDistribution
    note: str
    forms: tuple[Array, Array, Array] | None = None

    def parts(self) -> tuple[Statistic, Statistic]:
        """Return the independent parts of `s`: K, and the rest."""
        rest, extra = self.s - self.k, self.df - self.tested
        k = self.distribution.criterion(self.k, self.tested, rest, extra)
        return k, self.distribution.criterion(rest, extra) if extra else Statistic(0, 0)

    def anderson_rubin(self) -> HypothesisTest:
        if self.forms is not None:
            whole, _, S = self.forms
            return bounded_test("Anderson-Rubin test", self.s, self.df, whole, S)
        statistic = self.distribution.criterion(self.s, self.df)
        return hypothesis_test("Anderson-Rubin test", statistic, self.note)

    def kleibergen(self) -> HypothesisTest:
        if self.forms is not None:
            return bounded_test("Kleibergen test", self.k, self.tested, *self.forms[1:])
        return hypothesis_test("Kleibergen test", self.parts()[0], self.note)


def _projection(D: Array, residual: Array) -> float:
    return float(np.sum(np.square(D @ regress(D, residual))))


def _whitener(S: Array) -> Array:
    whitener = whiten(S)
    if whitener.singular:
        raise ValueError(
            "This test inverts the covariance of the instruments' moments, which is "
            "singular or indefinite here, as with instruments that are dummies for the "
            "clusters. Use fewer instruments, finer clusters or the Bartlett kernel."
        )
    return whitener.matrix


class LinearPivots:
    """Tests of all the endogenous coefficients of one linear equation.

    A hypothesis is the direction a = (1, -beta), so that beta may be infinite.
    S comes from the reduced form's residuals, or with `score` from the null's.
    """

    def __init__(self, problem: Problem, form: ReducedForm, score: bool) -> None:
        self.form, self.width = form, form.z.shape[1]
        self.covariance = covariance = FormCovariance(problem, form)
        self.E = form.Y if score else form.E
        self.factor = 1.0
        if covariance.cov.homoskedastic and not score:
            self.factor = form.n / (form.n - form.n_instruments)
        options = problem.settings.variance_options
        self.distribution = ReferenceDistribution(options, covariance.degrees)
        self.note = covariance.label
        if self.factor != 1:
            self.note = "homoskedastic, divisor n less the instruments"

    @cached_property
    def _joint(self) -> Array:
        count = self.E.shape[1]
        return self.covariance(self.form.z, self.E).reshape(
            count, self.width, count, self.width
        )

    def _covariance(self, A: Array) -> Array:
        """Return the S of z times each combination of residuals in A's columns."""
        cov = self.covariance.cov
        if not (cov.homoskedastic or cov.quadratic):
            return self.covariance(self.form.z, self.E @ A)
        S = np.einsum("ia,ipjq,jb->apbq", A, self._joint, A)
        return self.factor * S.reshape(A.shape[1] * self.width, -1)

    def _others(self, a: Array) -> Array:
        """Return directions that, with a, span y and the endogenous regressors."""
        size = np.abs(a) * np.sqrt(self.form.rows.cross(self.E, self.E).diagonal())
        return np.delete(np.eye(len(a)), np.argmax(size), axis=1)

    def _decorrelated(self, a: Array, b: Array) -> tuple[Array, Array]:
        M = self.form.M
        return decorrelate(M @ b, M @ a, self._covariance(np.column_stack([a, b])))

    def at(self, a: Array, with_k: bool = True) -> Pivots:
        form, C = self.form, _whitener(self._covariance(a[:, None]))
        residual, k = np.sqrt(form.n) * C @ (form.M @ a), np.nan
        if with_k:
            D = np.column_stack(
                [self._decorrelated(a, b)[0] for b in self._others(a).T]
            )
            k = _projection(C @ D, residual)
        s, tested = float(residual @ residual), len(a) - 1
        return Pivots(s, self.width, k, tested, self.distribution, self.note)

    def _roots(self, A: Array) -> tuple[Array, Array]:
        """Return the homoskedastic criterion's stationary values on A's span."""
        form = self.form
        explained = form.z_whitener @ form.M @ A
        noise = self.factor * A.T @ form.rows.cross(self.E, self.E) @ A
        signal = form.n * explained.T @ explained
        # Measured against their sum, since an exact first stage has no noise.
        shares, vectors = eigh(signal, noise + signal / form.n)
        rest = 1 - shares / form.n
        roots = np.divide(
            shares, rest, np.full(len(rest), np.inf), where=rest > NO_VARIANCE
        )
        return roots, vectors

    def _left_of(self, b: Array, a: Array) -> bool:
        """Tell whether the residuals E b vary beyond a multiple of E a."""
        Sigma = self.form.rows.cross(self.E, self.E)
        left = b @ Sigma @ b - (a @ Sigma @ b) ** 2 / (a @ Sigma @ a)
        return bool(left > NO_VARIANCE * (np.abs(b) @ root_diagonal(Sigma)) ** 2)

    def _rank(self, a: Array) -> float:
        """Return the least evidence that any direction of the Jacobian is not zero."""
        B, Sigma = self._others(a), self.form.rows.cross(self.E, self.E)

        def strength(weights: Array) -> float:
            column, S = self._decorrelated(a, B @ weights)
            if not self._left_of(B @ weights, a):
                return np.inf
            return self.form.n * float(np.sum(np.square(_whitener(S) @ column)))

        if B.shape[1] == 1:
            return strength(np.ones(1))
        roots, vectors = self._roots(B - np.outer(a, a @ Sigma @ B) / (a @ Sigma @ a))
        vectors = vectors[:, : max(np.isfinite(roots).sum(), 1)]
        if self.covariance.cov.homoskedastic or vectors.shape[1] == 1:
            return strength(vectors[:, 0])
        turn = optimize.minimize(
            lambda t: strength(vectors @ np.append(1, t)),
            np.zeros(vectors.shape[1] - 1),
        )
        return float(turn.fun)

    def clr(self, a: Array) -> HypothesisTest:
        pivots, rank = self.at(a), self._rank(a)
        s, k = pivots.s, pivots.k
        if self.covariance.cov.homoskedastic:
            statistic = s - self._roots(np.eye(len(a)))[0][0]
        else:
            if self.distribution.options.finite_sample:
                # Put the two independent parts on the chi-squared scale first.
                k, rest = (part.as_chi2() for part in pivots.parts())
                s = k + rest
            # With a first stage that is known exactly, this tends to K.
            statistic = k
            if rank < np.inf:
                statistic = (s - rank + np.sqrt((s - rank) ** 2 + 4 * k * rank)) / 2
        statistic = max(float(statistic), 0.0)
        pvalue = clr_pvalue(statistic, rank, pivots.tested, self.width)
        return HypothesisTest(
            statistic, pivots.tested, pvalue, "CLR test", "conditional", note=self.note
        )


def general_pivots(
    problem: Problem,
    g: VectorFunction,
    restriction: Restriction,
    with_k: bool,
    notes: Diagnostics,
) -> tuple[Pivots, Array]:
    """Return Stock and Wright's S and Kleibergen's K, and the parameters they are at.

    Parameters that the hypothesis leaves free are fitted by CUE.
    """
    settings, model = problem.settings, problem.model
    problem.space.refuse_fixed("params", restriction.jacobian(problem.start))
    quiet = replace(settings.optimizer, n_starts=1, verbose=False)
    null = problem.restricted(restriction).using(
        weighting="cue", weight_covariance=settings.covariance, optimizer=quiet, **PLAIN
    )
    null = replace(null, start=admissible_start(null.space, null.start))
    origin = FreeParameters(null.space, null.start).origin
    if not (problem.space.contains(origin) and np.isfinite(model.mean(origin)).all()):
        raise FloatingPointError(
            "The moments are not finite, or `bounds` are broken, at `params`."
        )
    result = fit_problem(replace(null, notes=()), g)
    for trouble in result.notes:
        if isinstance(trouble, ConvergenceWarning):
            notes.add(
                ConvergenceWarning, f"In a fit under the null hypothesis: {trouble}"
            )
    params, C, n = result.params, result.whitener.matrix, model.rows.n
    few_rows = problem.data is not None and len(C) >= model.rows.length - 1
    related = model.rows.clusters or settings.covariance.related
    if related or too_few_units(result) or few_rows:
        # A pseudo-inverse suits moments that repeat others, and no shortage of data.
        C = _whitener(result.long_run.filled)
    residual, k = np.sqrt(n) * C @ model.mean(params), np.nan
    if result.history.g.nonsmooth and result.sensitivity.rank:
        # Jumps stop a search short, so take the step that the Jacobian still offers.
        slope = C @ result.sensitivity.D @ result.sensitivity.tangent
        residual = residual - slope @ regress(slope, residual)
    free = FreeParameters(problem.space, params)
    tested = len(free.columns) - len(result.sensitivity.free.columns)
    if tested < 1:
        raise ValueError("`params` must fix parameters that the estimator leaves free.")
    if with_k:
        g.inspect(params, thorough=True)
        moves = free.tangent(params) * g.steps(params)[free.columns]
        D = decorrelated_jacobian(
            model, settings.covariance.frozen(result.long_run), params, moves
        )
        k = _projection(C @ D, residual)
    distribution = ReferenceDistribution(settings.variance_options, result.degrees)
    note = settings.covariance.describe(model.rows, result.long_run)
    df = len(C) - result.sensitivity.rank
    pivots = Pivots(float(residual @ residual), df, k, tested, distribution, note)
    if result.long_run.worst_case:
        whole = misfit(C, result.sensitivity.D @ result.sensitivity.tangent)
        part = whole - misfit(C, D) if with_k else whole
        pivots.forms = whole, part, result.long_run.filled
    return pivots, params
