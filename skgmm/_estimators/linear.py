"""What the estimators of one and of several linear equations share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._core.design import Design, NonFiniteError
from skgmm._core.instruments import ColumnInstruments
from skgmm._core.linear import Equation, LinearModel
from skgmm._core.problem import Problem
from skgmm._core.space import ParameterSpace
from skgmm._estimators.base import Built, Job, MomentEstimator
from skgmm._input.instruments import constant_name
from skgmm._input.parameters import read_restrictions
from skgmm._input.sample import Sample, assign_roles
from skgmm._input.table import Table
from skgmm._linalg import Array
from skgmm._options import check_flag, listing
from skgmm.covariance._base import require_square_memory


@dataclass(frozen=True)
class Roles:
    """One equation. Columns of y are numbered on from those of X."""

    name: str
    y: int
    exogenous: list[int]
    endogenous: list[int]
    instruments: list[int]
    intercept: bool


def read_roles(
    sample: Sample, name: str, y: int, options: dict[str, Any], rest_is_exogenous: bool
) -> Roles:
    X, taken = sample.X, dict(sample.labels)
    if y < X.width:
        assign_roles(X, taken, "y", y)
    exogenous, endogenous, instruments = (
        assign_roles(X, taken, role, options.get(role))
        for role in ("exogenous", "endogenous", "instruments")
    )
    if options.get("exogenous") is None and rest_is_exogenous:
        exogenous = [j for j in range(X.width) if j not in taken]
    where = f"In the equation {name!r}: " if name else ""
    if len(instruments) < len(endogenous) and options.get("restrictions") is None:
        raise ValueError(
            f"{where}{len(endogenous)} endogenous columns need at least "
            f"{len(endogenous)} instruments; got {len(instruments)}. Add columns to "
            "`instruments`."
        )
    intercept = check_flag("fit_intercept", options["fit_intercept"])
    if not (intercept or exogenous or endogenous):
        raise ValueError(
            f"{where}No regressor is left among the columns (n_features={X.width}). "
            "Name some, or set fit_intercept=True."
        )
    return Roles(name, y, exogenous, endogenous, instruments, intercept)


def _design(sample: Sample, used: list[int], shifted: bool) -> Design:
    X, y = sample.X, sample.y
    in_X, in_y = (
        [j for j in used if j < X.width],
        [j - X.width for j in used if j >= X.width],
    )
    # The columns of y come last in `used`.
    columns = X.views(in_X) + ([] if y is None else y.views(in_y))
    try:
        return Design(columns, sample.rows, shifted)
    except NonFiniteError:
        # The design's one pass over the data is the check; this finds the cause.
        X.check_finite(in_X)
        if y is not None:
            y.check_finite(in_y)
        raise


def linear_model(sample: Sample, system: list[Roles]) -> LinearModel:
    X = sample.X
    groups = ("exogenous", "instruments", "endogenous")
    used = [j for group in groups for roles in system for j in getattr(roles, group)]
    used = list(dict.fromkeys(used + [roles.y for roles in system]))
    require_square_memory(
        sum(1 + len(r.exogenous) + len(r.instruments) for r in system)
    )
    design = _design(sample, used, all(roles.intercept for roles in system))
    place = {j: i for i, j in enumerate(used, 1)}
    labels = [X.names[j] if j < X.width else "" for j in used]
    labels.insert(0, constant_name(labels))
    equations, params, moments = [], [], []
    for roles in system:
        exogenous, excluded, endogenous = (
            [place[j] for j in getattr(roles, g)] for g in groups
        )
        equation = Equation(
            place[roles.y], [0] * roles.intercept + exogenous, endogenous, excluded
        )
        prefix = f"{roles.name}:" if roles.name else ""
        params += [prefix + labels[i] for i in equation.regressors]
        moments += [prefix + labels[i] for i in equation.instruments]
        equations.append(equation)
    instruments = ColumnInstruments(design, [e.instruments for e in equations], moments)
    return LinearModel(instruments, equations, params)


class LinearEstimator(MomentEstimator):
    restrictions: Any
    coef_: Array
    intercept_: Any
    _columns_: dict[str, Any]

    def _system(self, sample: Sample) -> list[Roles]:
        raise NotImplementedError

    def _build(self, sample: Sample, job: Job) -> Built:
        system, names = self._system(sample), sample.X.names
        if callable(self.restrictions):
            raise ValueError(
                "A linear model takes `restrictions` as a dict or as (R, r). For a "
                "function, use NonlinearGMM."
            )
        model = linear_model(sample, system)
        restriction = read_restrictions(self.restrictions, model.param_names)
        for role in ("exogenous", "endogenous", "instruments"):
            found = {
                roles.name: [names[j] for j in getattr(roles, role)] for roles in system
            }
            job.attributes[f"{role}_"] = found.get("", found)
        for roles in system:
            if roles.endogenous or roles.instruments:
                job.remarks[
                    f"Endogenous in {roles.name}" if roles.name else "Endogenous"
                ] = (
                    f"{listing(names[j] for j in roles.endogenous) or 'none'}; "
                    "excluded instruments "
                    f"{listing(names[j] for j in roles.instruments) or 'none'}"
                )
        job.attributes["_columns_"] = {
            "equations": [
                [-1] * r.intercept + r.exogenous + r.endogenous for r in system
            ],
            "targets": [roles.y for roles in system],
            "instruments": sorted({j for roles in system for j in roles.instruments}),
            "labels": sorted(sample.labels),
            "single": not system[0].name,
        }
        space = ParameterSpace.unbounded(model.param_names, restriction)
        return Built(model, space, np.zeros(len(model.param_names)), len(system))

    def _attributes(self, problem: Problem) -> dict[str, Any]:
        attributes = super()._attributes(problem)
        columns = attributes["_columns_"]
        equations = columns["equations"]
        # The last column, numbered -1, takes the intercepts.
        table = np.zeros((len(equations), attributes["n_features_in_"] + 1))
        owner = [a for a, regressors in enumerate(equations) for _ in regressors]
        table[owner, [j for regressors in equations for j in regressors]] = attributes[
            "params_"
        ]
        if columns["single"]:
            return attributes | {
                "coef_": table[0, :-1],
                "intercept_": float(table[0, -1]),
            }
        return attributes | {"coef_": table[:, :-1], "intercept_": table[:, -1]}

    def _regressor_columns(self, X: Any) -> tuple[Table, list[int], list[int]]:
        """Return X, the regressors' columns in it, and those they had in the fit."""
        check_is_fitted(self)
        table, columns, width = Table(X), self._columns_, self.n_features_in_
        needed = sorted(
            {j for regressors in columns["equations"] for j in regressors} - {-1}
        )
        names = getattr(self, "feature_names_in_", None)
        if table.width < width and names is not None and table.named:
            if set(names[needed]) <= set(table.names):
                return (
                    table,
                    [table.names.index(name) for name in names[needed]],
                    needed,
                )
        elif table.width < width:
            spare = set(columns["instruments"]) - set(needed)
            for layout in (needed, [j for j in range(width) if j not in spare]):
                if len(layout) == table.width:
                    return table, [layout.index(j) for j in needed], needed
        table = self._table_like_fit(table)
        if not table.named:
            table.check_finite(set(range(width)) - set(needed) - set(columns["labels"]))
        return table, needed, needed

    def predict(self, X: Any) -> Array:
        """Return the linear prediction.

        Parameters
        ----------
        X : array-like or data frame
            With all the columns of the fit, or without the instruments, or with
            the regressors alone. An array keeps their order.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_equations)
            ``X @ coef_.T + intercept_``.
        """
        table, present, fitted = self._regressor_columns(X)
        return table.matrix(present) @ self.coef_[..., fitted].T + self.intercept_
