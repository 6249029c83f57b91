"""Instruments times the residuals of a mean, with any effects concentrated out.

At each value of the parameters the effects solve their own moments. The instruments are
then taken less their effects, under the working weights, so that each row's moments
also count what that row does to the effects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from skgmm._callables.parameter_options import read_restrictions
from skgmm._data.absorption import Absorber
from skgmm._data.dataset import Dataset
from skgmm._data.design import Design
from skgmm._data.roles import Roles
from skgmm._data.rows import MomentMatrix
from skgmm._diagnostics.checked_fit import Fit
from skgmm._diagnostics.instrument_strength import Strength
from skgmm._glm.coefficients import fitted_index
from skgmm._glm.index_start import Starts, quasi_likelihood
from skgmm._glm.links import Residual
from skgmm._glm.newton import Newton
from skgmm._glm.screening import (
    offset_values,
    outcome,
    regressor_values,
    without_omitted,
)
from skgmm._glm.short_groups import short_groups
from skgmm._gmm.instruments import ColumnInstruments
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._gmm.residuals import ResidualModel
from skgmm._linear.equation_columns import equation_columns
from skgmm._linear.equations import absorbed_design, with_instruments_added
from skgmm._linear.linear_model import LinearModel
from skgmm._linear.reduced_form import endogenous_columns, strength
from skgmm._optimize.space import FreeParameters, ParameterSpace
from skgmm._utils.linalg import Array, whiten
from skgmm.exceptions import GMMWarning

# A row whose residual does not move gets this share of the mean working weight.
WEIGHTLESS = 1e-14
# A fit is exact if no residual asks the index to move by more.
EXACT = 1e-12


@dataclass(eq=False)
class _Point:
    """The model at one index, which holds the effects."""

    newton: Newton
    design: Design
    index: Array

    def __post_init__(self) -> None:
        with np.errstate(all="ignore"):
            self.u, self.omega = self.newton.residual(self.newton.y, self.index)
        # An exact fit leaves rounding error, which is no sampling variation.
        ends = (slice(9), slice(None))
        if all((np.abs(self.u[s]) < EXACT * self.omega[s]).all() for s in ends):
            self.u = np.zeros_like(self.u)
        weights = self.newton.weights
        self.weights = self.omega if weights is None else self.omega * weights

    @cached_property
    def absorber(self) -> Absorber | None:
        return self.newton.absorber and self.newton.absorber.reweighted(self.weights)

    @cached_property
    def columns(self) -> Design:
        """The design less its effects."""
        if self.absorber is None or not np.isfinite(self.weights).all():
            return self.design
        values = self.absorber.residuals(self.design.whole()[1:])
        return self.design.holding(values)


class Working(NamedTuple):
    """The weighted least squares that the model is near a point.

    `u` are the residuals, which fall by `omega` as the index rises. The `absorber`
    has these times the rows' weights.
    """

    u: Array
    omega: Array
    root: Array
    absorber: Absorber | None
    instruments: ColumnInstruments

    def residuals(self, params: Array) -> Array:
        return (self.u / self.root)[:, None]

    def loadings(self, B: Array, part: slice | None = None) -> Array:
        root = self.root[part or slice(None), None, None]
        return self.instruments.project(B, part) * root


class MeanModel(ResidualModel):
    """`A @ params` are the coefficients of the design's columns in the index."""

    instruments: ColumnInstruments
    takes_start, smooth = False, True

    def __init__(self, data: Dataset, roles: Roles, residual: Residual) -> None:
        self.data, self.every_role = data, roles
        restrictions = data.spec.restrictions
        roles = without_omitted(roles, data)
        self.layout = layout = equation_columns(data, [roles], with_outcomes=False)
        self.regressors, effects = [*layout.equations[0].regressors], data.effects
        if effects is not None:
            self.n_absorbed, self.absorber = effects.n_params, effects.absorber
        y, offset = outcome(data, roles, residual.link), offset_values(data)
        self.newton = Newton(residual, y, data.weights, self.absorber)
        self.instrumented = bool(roles.endogenous or roles.instruments)
        space = ParameterSpace.unbounded(layout.params)
        if restrictions is not None:
            found = read_restrictions(
                restrictions, space.names, linear_for="This model"
            )
            space = replace(space, restriction=found)
        root = None
        if effects is None:
            self.design = _plain_design(data, layout.used, roles.intercept)
        elif data.training and not self.instrumented and restrictions is None:
            # The search absorbs the effects as it goes, so they need no design first.
            values = regressor_values(data, roles.intercept, roles.exogenous)
            if (root := quasi_likelihood(self.newton, offset, values)) is None:
                raise ValueError(_no_solution(residual))
            values = np.roll(root.columns, -1, 0) if roles.intercept else root.columns
            self.design = Design([values.T], data.rows, False)
        else:
            self.design = absorbed_design(data, layout.used)
        self.design.materialise()
        self.A = np.eye(self.design.width)[:, self.regressors]
        self.A[0] += self.design.shift @ self.A
        instruments = ColumnInstruments(self.design, layout.lists, layout.moments)
        super().__init__(None, 1, instruments, space, np.zeros(len(space.names)))
        self.derivative = self._jacobian
        self.start, index = (root.coef, root.index) if root else self._search(offset)
        self._origin = _Point(self.newton, self.design, index)
        self._latest: dict[bytes, _Point] = {}
        if root is not None:
            vars(self._origin).update(absorber=root.absorber, columns=self.design)

    def _search(self, offset: Array) -> tuple[Array, Array]:
        C = self.instruments.whitener(np.ones(1))

        def criterion(index: Array) -> float:
            u = self.newton.residual(self.newton.y, index)[0]
            return float(np.linalg.norm(C @ self.instruments.mean(u[:, None])))

        free = FreeParameters(self.space, self.start)
        listed = [*self.instruments.lists[0]]
        starts = Starts(self.newton, self.design, self.A, offset)
        with np.errstate(all="ignore"):
            found = starts.best(free, self.endogenous(0), listed, criterion)
        if found:
            return found
        if self.data.training:
            raise ValueError(_no_solution(self.newton.residual))
        # Held-out rows need no solution, and the engine reports a resample's lack.
        index = offset + (self.A @ free.origin) @ self.design.whole()
        root = self.absorber and self.newton.solve(index)
        return free.origin, root.index if root else index

    def _at(self, params: Array) -> _Point:
        key = params.tobytes()
        if key == self.start.tobytes():
            return self._origin
        if key not in self._latest:
            move = (self.A @ (params - self.start)) @ self.design.whole()
            index = self._origin.index + move
            if self.absorber is not None:
                root = self.newton.solve(index)
                index = np.full(len(index), np.nan) if root is None else root.index
            for old in [*self._latest][:-1]:
                del self._latest[old]
            self._latest[key] = _Point(self.newton, self.design, index)
        return self._latest[key]

    def _instruments_at(self, params: Array) -> ColumnInstruments:
        if self.absorber is None:
            return self.instruments
        return self.instruments.reading(self._at(params).columns)

    def residuals(self, params: Array) -> Array:
        return self._at(params).u[:, None]

    def _moments(self, params: Array) -> MomentMatrix:
        U, multiply = self.residuals(params), self._instruments_at(params).moments
        return MomentMatrix(len(U), self.width, lambda part: multiply(U[part], part))

    def _weighted_instruments(self, params: Array) -> tuple[Array, Array]:
        Z = self._instruments_at(params).values()[0]
        return Z, Z * (self._at(params).weights / self.rows.n)

    def _jacobian(self, params: Array) -> Array:
        weighted = self._weighted_instruments(params)[1]
        return -(weighted @ self._at(params).columns.whole().T) @ self.A

    def information(self, params: Array) -> Array:
        Z, weighted = self._weighted_instruments(params)
        return weighted @ Z.T

    def homoskedastic(self, params: Array) -> Array:
        """Return S if the errors' variances are as their working weights."""
        U, total = self.residuals(params), self._at(params).weights.sum()
        return self.information(params) * (self.rows.cross(U, U) * self.rows.n / total)

    def preliminary(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.homoskedastic(params))

    def first_weight(self, name: str, cov: CovarianceEstimator) -> tuple[str, Array]:
        if self.instrumented or name != "auto":
            return super().first_weight(name, cov)
        # One step under restrictions is then the restricted quasi-likelihood.
        return "information", whiten(self.information(self.start)).matrix

    def working(self, params: Array) -> Working:
        at = self._at(params)
        root = np.sqrt(np.maximum(at.omega, WEIGHTLESS * at.omega.mean()))
        return Working(at.u, at.omega, root, at.absorber, self._instruments_at(params))

    def weighs_by_variance(self) -> bool:
        # The other weights are y / mean, so heavy tails show in the leverage already.
        return self.newton.residual.errors != "multiplicative"

    def taking_as_exogenous(self, columns: list[int]) -> Self:
        wider = with_instruments_added(self._linear(), columns)
        return self._replace(instruments=wider, basis=wider.basis, offset=None)

    def _linear(self) -> LinearModel:
        """Return a linear model of the same columns, for its first stage."""
        parts = self.layout.equations, self.space.names, self.n_absorbed
        return LinearModel(self.instruments, *parts)

    def equation_names(self) -> list[str]:
        return [""]

    def endogenous(self, equation: int) -> list[int]:
        return endogenous_columns(self._linear(), equation)

    def strength(self, equation: int, tangent: Array | None) -> Strength | None:
        if not self.instrumented:
            return None
        return strength(self._linear(), equation, tangent)

    def check_fit(self, fit: Fit) -> Iterator[GMMWarning]:
        if self.absorber is not None:
            errors = self.newton.residual.errors
            yield from short_groups(self.absorber, self.rows.n, errors)

    def conventions(self) -> dict[str, str]:
        words = self.layout.conventions(self.data.effects) | {
            "Link": self.newton.residual.describe()
        }
        learnt = self.data.learnt
        if "offset" in learnt:
            words["Offset"] = learnt["offset"]
        if learnt["omitted"]:
            names = equation_columns(self.data, [self.every_role], False).params
            words["Omitted"] = ", ".join(names[j] for j in learnt["omitted"])
        return words

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        link, index = self.newton.residual.link, self._at(params).index
        found = fitted_index(self.data, self.every_role, link, params, index)
        mean = np.average(self.newton.y, weights=self.data.weights)
        return found | {"_outcome_": {"mean": np.array([mean])}}


def _plain_design(data: Dataset, used: list[int], shifted: bool) -> Design:
    values = regressor_values(data, False, used)
    rounded = [j in data.X.rounded for j in used]
    return Design([values.T] * bool(used), data.rows, shifted, rounded=rounded)


def _no_solution(residual: Residual) -> str:
    cause = "regressors or effects nearly separate some rows, or a row is far out"
    remedy = "Look for rare dummies and outliers"
    if residual.errors == "multiplicative":
        cause = "too many outcomes are zero for multiplicative errors"
        remedy = 'Use errors="additive"'
    return (
        f"The moments have no finite solution that could be found: {cause}. {remedy}, "
        "or use fewer regressors or effects."
    )
