"""The linear equation in what the learners leave of y, treatments and instruments."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset
from skgmm._data.reading import is_table_of_counts
from skgmm._data.roles import Roles
from skgmm._dml.cross_fit import CrossFit
from skgmm._dml.folds import counted_rows
from skgmm._dml.role_columns import columns_of
from skgmm._linear.equations import EquationsModel
from skgmm._utils.linalg import Array, independent_columns, positive, regress
from skgmm._utils.validation import listing
from skgmm.base._spec import Spec
from skgmm.exceptions import DataWarning, GMMWarning, IdentificationWarning

# Residuals below this share of a column's spread are a learner's rounding error.
EXACT = 1e-9
# What single precision leaves of an exact relation among columns.
COLLINEAR = 1e-6
# From this held-out R², what is left of a column may be the learner's error alone.
PREDICTED = {"y": 0.9999, "treatment": 0.99, "instruments": 0.99}
# Residuals whose mean is this share of their size come from no estimate of a mean.
OFF_CENTRE = 0.25


class Targets(NamedTuple):
    """The columns to learn: y, the treatments, then the instruments."""

    roles: dict[str, str]
    values: Array

    @classmethod
    def of(cls, data: Dataset) -> "Targets":
        y, X = data.target(), data.X
        found = {role: columns_of(data, role) for role in ("treatment", "instruments")}
        count, given = map(len, found.values())
        if not count:
            raise ValueError("`treatment` has one level only, so it has no effect.")
        if data.learnt["roles"]["instruments"] and given < count:
            raise ValueError(
                f"{count} treatments need at least {count} `instruments`; got {given}. "
                "Add some. An exogenous treatment can have a copy of itself."
            )
        roles = {X.names[j]: role for role, columns in found.items() for j in columns}
        name = data.y.names[0] if data.y is not None and data.y.labelled else "y"
        while name in roles:
            name += "_"
        others = X.matrix(found["treatment"] + found["instruments"])
        return cls({name: "y"} | roles, np.column_stack([y, others]))

    def named(self, role: str) -> list[str]:
        return [name for name, own in self.roles.items() if own == role]

    def check_rank(self, used: Array) -> None:
        """Refuse collinear columns, which nonlinear learners would hide."""
        for role in ("treatment", "instruments"):
            names = self.named(role)
            A = self.values[used][:, [own == role for own in self.roles.values()]]
            # Taking one row off all removes a constant, without rounding.
            for j, others in independent_columns(A - A[0], COLLINEAR).relations.items():
                if others:
                    raise ValueError(
                        f"In `{role}`, {names[j]!r} is collinear with "
                        f"{listing(names[i] for i in others)} and a constant. Drop "
                        "one of them, such as the base of a full set of dummies."
                    )


def _sizes(A: Array, data: Dataset) -> Array:
    return np.sqrt(np.average(A**2, axis=0, weights=data.weights))


def _centred(A: Array, data: Dataset) -> Array:
    return A - np.average(A, axis=0, weights=data.weights)


def _constants_shift(v: Array, z: Array, data: Dataset) -> Array:
    """Return the least c such that z + c spans the fit of v on z and a constant.

    Then 2SLS is DoubleML's, which has that constant as a further instrument. As a
    moment it would add a degree of freedom to J and nothing to its value, since the
    residuals' means are near zero by construction. So c vanishes in large samples.
    """
    centred = _centred(z, data)
    slopes = regress(centred, _centred(v, data), data.weights)
    constant = np.average(v - z @ slopes, axis=0, weights=data.weights)
    return constant @ regress(centred @ slopes, centred, data.weights)


class PartialledModel(EquationsModel):
    """`learnt` has the fitted attributes that come from the learners.

    In a fit, `repeats` has each repeat's own predictions.
    """

    def __init__(
        self,
        data: Dataset,
        settings: Spec[Any],
        targets: Targets,
        predictions: Array,
        shift: Array | None = None,
    ) -> None:
        names, count = [*targets.roles], len(targets.named("treatment"))
        left = (targets.values - predictions) * counted_rows(data)[:, None]
        spread = _sizes(_centred(targets.values, data), data)
        rounding = EXACT * spread + 1e-14 * _sizes(targets.values, data)
        left[:, (_sizes(left, data) <= rounding) | (data.training & (spread == 0))] = 0
        self.rmse, self.bias = _sizes(left, data), np.average(left, 0, data.weights)
        self.r2 = 1 - np.square(self.rmse / positive(spread))
        v, z = left[:, 1 : 1 + count], left[:, 1 + count :]
        if shift is None:
            plain = settings.weighting == "one-step" and settings.moments is None
            shift = np.zeros(z.shape[1])
            if plain and z.shape[1] > count:
                shift = _constants_shift(v, z, data)
        self.shift, self.named = shift, targets
        self.learnt: dict[str, Any] = {}
        self.repeats: Array | None = None
        X = Columns(np.hstack([v, z + shift]), names=names[1:])
        y = Columns(left[:, :1], "y", names[:1])
        treated, others = [*range(count)], [*range(count, X.width)]
        exogenous, endogenous = ([], treated) if others else (treated, [])
        roles = Roles("", X.width, exogenous, endogenous, others, False)
        super().__init__(replace(data, X=X, y=y, labels={}), [roles])

    def learn(self, data: Dataset, fit: CrossFit, repeats: Array) -> None:
        """Complete the model of a fit, with what it is to store and to warn of."""
        names, self.repeats = [*self.named.roles], repeats
        self.notes = (*self._doubts(data),)
        self.learnt = {
            "treatment_": self.named.named("treatment"),
            "instruments_": self.named.named("instruments"),
            "controls_": [data.X.names[j] for j in columns_of(data, "controls")],
            "learners_": fit.learners,
            "learner_rmse_": dict(zip(names, self.rmse.tolist(), strict=True)),
            "learner_r2_": dict(zip(names, self.r2.tolist(), strict=True)),
            "_cross_fit_": fit._asdict(),
            "_shift_": self.shift,
            "_outcome_": {
                "mean": np.average(self.named.values[:, :1], 0, data.weights)
            },
        }

    def _doubts(self, data: Dataset) -> Iterator[GMMWarning]:
        each = zip(self.named.roles.items(), self.r2, self.bias, self.rmse, strict=True)
        for (name, role), r2, bias, rmse in each:
            if r2 >= PREDICTED[role]:
                yield IdentificationWarning(
                    f"The `controls` predict {name!r} almost perfectly (held-out R² "
                    f"{r2:.4f}), so the estimate may rest on the learner's errors "
                    "alone. Remove any control that is made from it, or that fixes it."
                )
            elif role != "y" and abs(bias) > rmse * max(
                OFF_CENTRE, 4 / self.rows.n**0.5
            ):
                yield DataWarning(
                    f"The `learner` of {name!r} misses its mean by {bias:.3g}, with an "
                    f"RMSE of {rmse:.3g}, which biases the estimate. Use one that has "
                    "an intercept and minimises squared errors."
                )
        counts = self.rows.counts
        if counts is not None and counts.max() > 1 and is_table_of_counts(data, counts):
            yield DataWarning(
                "X looks like a table of counts. Each row stays in one fold, so a "
                "learner never sees the cell that it predicts, which biases the "
                "estimate. Repeat the rows in place of `sample_weight`."
            )

    def why_constant(self, column: int) -> str:
        return "predicted exactly by the controls, or unrelated to the instruments"

    def conventions(self) -> dict[str, str]:
        fit = CrossFit(**self.learnt["_cross_fit_"])
        folds = f"{fit.folds.max() + 1} folds {fit.kind}"
        if len(fit.folds) > 1:
            folds += f"; predictions averaged over {len(fit.folds)} repeats"
        words = {"Controls": listing(self.learnt["controls_"]), "Cross-fitting": folds}
        if self.shift.any():
            words["First stage"] = "has a constant, which is no further moment"
        return super().conventions() | words

    def attributes(self, params: Array, moment_means: Array) -> dict[str, Any]:
        names = list(self.space.names)
        return self.learnt | {"coef_": params.copy(), "coef_names_": names}
