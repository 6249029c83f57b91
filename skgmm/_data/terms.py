"""The columns that a formula's terms make.

What formulaic learns (centres, knots, categories) is kept as plain values, so that
new data get the same columns and a pickle holds none of its objects.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.categorical import unseen_error
from skgmm._data.columns import Columns, is_number
from skgmm._data.dataset import (
    MISSING,
    Dataset,
    complete_rows,
    learning,
    require_y,
    weighted_rows,
    without,
)
from skgmm._data.formula import Formula, variables
from skgmm._data.frames import as_series, pandas_index
from skgmm._data.labels import (
    category_order,
    encode,
    is_missing,
    label_values,
    match_levels,
    plain_label,
)
from skgmm._data.reading import order_notes
from skgmm._data.roles import Roles
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import silence
from skgmm.exceptions import DataWarning

# Text with no more distinct numbers than this is likely to hold codes.
FEW_CODES = 10


def _variable(X: Columns, j: int, categorical: bool) -> Any:
    """Return a column as formulaic should see it, whichever library it came from."""
    import pandas as pd

    plain = None if categorical else X.plain(j)
    if plain is not None and plain.dtype.kind != "b":
        return plain.astype(float)
    raw, series = X.raw(j), as_series(X.raw(j))
    values, lacking = label_values(raw), is_missing(raw)
    if series is not None and series.dtype.is_temporal() and not categorical:
        return raw.array if hasattr(raw, "iloc") else values
    text = values.dtype.kind in "OUT" and any(isinstance(v, str) for v in values)
    if X.is_numeric(j) and not (categorical or text):
        numbers = X.numeric(j)
        # Narrow types would round or overflow in a product.
        return numbers if numbers.dtype.kind == "b" else numbers.astype(float)
    codes, present = np.full(X.length, -1), np.flatnonzero(~lacking)
    distinct, codes[present] = encode(X.title(j), values[present], X.notes)
    levels = [plain_label(label) for label in distinct]
    own = category_order(raw) or getattr(getattr(raw, "dtype", 0), "categories", None)
    found = pd.Categorical.from_codes(codes, levels, ordered=True)
    return found if own is None else found.set_categories([*map(plain_label, own)])


def _frame(X: Columns, names: Sequence[str], categorical: Sequence[str]) -> Any:
    import pandas as pd

    columns = zip(names, X.locate("formula", list(names)), strict=True)
    values = {name: _variable(X, j, name in categorical) for name, j in columns}
    return pd.DataFrame(values, index=range(X.length))


class _Evaluator:
    """Evaluates terms on one frame. `lacking` gathers the rows without a value."""

    def __init__(self, frame: Any, learnt: dict[str, Any]) -> None:
        self.frame, self.lacking = frame, np.zeros(len(frame), dtype=bool)
        self.transforms = copy.deepcopy(learnt.get("transforms", {}))
        self.categories: dict[str, list[Any]] = dict(learnt.get("categories", {}))
        self.factors: dict[str, Any] = {}
        self.numbers = {k for k, dtype in frame.dtypes.items() if dtype == np.float64}

    def _lag(self, values: Any, offset: int = 1) -> Any:
        import pandas as pd

        # Noted here, since a comparison such as lag(x) > 0 would hide the NaN.
        lagged = pd.Series(values).shift(offset)
        self.lacking |= lagged.isna().to_numpy()
        return lagged

    @staticmethod
    def _categorical(values: Any, *args: Any, **options: Any) -> Any:
        import pandas as pd
        from formulaic.transforms import C

        # A missing value turns 1990 into 1990.0, which must stay the same level.
        column = pd.Series(values)
        if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
            column = column.astype("Int64").astype(object)
        return C(column, *args, **options)

    def _is_column(self, term: Any) -> bool:
        """Tell whether a term is a column of numbers, which needs no evaluation."""
        first, *others = term.factors
        bare = not others and first.eval_method.value == "lookup"
        return bare and first.expr in self.numbers

    def __call__(
        self, terms: list[Any], intercept: bool
    ) -> dict[Any, dict[str, Array]]:
        """Return each term's columns by name."""
        from formulaic import Formula as Terms
        from formulaic import ModelSpec
        from formulaic.materializers import PandasMaterializer
        from formulaic.parser.types import Factor

        if all(self._is_column(term) for term in terms):
            names = {term: term.factors[0].expr for term in terms}
            found = {t: {k: self.frame[k].to_numpy()} for t, k in names.items()}
            for term, name in names.items():
                self.lacking |= np.isnan(found[term][name])
            return found
        kind = Factor.Kind.CATEGORICAL
        spec = ModelSpec(
            # In this order, exogenous terms are coded alike beside any others.
            formula=Terms(
                [*Terms("1" if intercept else "0"), *terms], _ordering="none"
            ),
            na_action="ignore",
            output="numpy",
            transform_state=self.transforms,
            encoder_state={
                k: (kind, {"categories": v}) for k, v in self.categories.items()
            },
        )
        context = {"lag": self._lag, "C": self._categorical}
        materializer = PandasMaterializer(self.frame, context)
        with silence(), np.errstate(all="ignore"):
            matrix = materializer.get_model_matrix(spec)
        spec, values = matrix.model_spec, np.asarray(matrix, dtype=float)
        self.transforms |= spec.transform_state
        for name, (_, state) in spec.encoder_state.items():
            if "categories" in state and name in materializer.factor_cache:
                self.categories.setdefault(name, list(state["categories"]))
                self.factors[name] = np.asarray(materializer.factor_cache[name].values)
                self.lacking |= is_missing(self.factors[name])
        self.lacking |= np.isnan(values).any(axis=1)
        return {
            term: {spec.column_names[i]: values[:, i] for i in spec.term_indices[term]}
            for term in terms
        }

    def settle_categories(self, training: bool) -> bool:
        """Keep the levels of complete rows; tell whether that changed any."""
        changed = False
        for name, values in self.factors.items():
            levels = self.categories[name]
            found = list(dict.fromkeys(values[~self.lacking]))
            places = match_levels(*([*map(plain_label, v)] for v in (found, levels)))
            if (places < 0).any():
                unseen = [
                    label for label, i in zip(found, places, strict=True) if i < 0
                ]
                raise unseen_error(f"The term {name!r} of `formula`", unseen, levels)
            if training and 0 < len(found) < len(levels):
                self.categories[name], changed = (
                    [levels[i] for i in sorted(places)],
                    True,
                )
        return changed


def _evaluate(
    evaluate: _Evaluator, formula: Formula, parts: Sequence[str], intercept: bool
) -> dict[str, dict[str, Array]]:
    """Return the columns of each role that `parts` asks for."""
    from formulaic.errors import FormulaicError

    found: dict[str, dict[str, Array]] = {}
    try:
        for role in parts:
            terms = getattr(formula, role)
            before = [] if role == "targets" else formula.exogenous
            if terms or role == "endogenous":
                columns = evaluate(before + terms, intercept and role != "targets")
                for name, own in {"exogenous": before, role: terms}.items():
                    merged = {k: v for term in own for k, v in columns[term].items()}
                    found[name] = found.get(name) or merged
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(
            f"The `formula` {formula.text!r} cannot be evaluated on X. It can use the "
            f"columns, `np` and formulaic's transforms. {error}"
        ) from error
    return found


def _note_numbers_as_text(data: Dataset, frame: Any, terms: list[Any]) -> None:
    """Warn of a column that becomes dummies since its numbers were read as text."""
    bare = {factor.expr for term in terms for factor in term.factors} & set(frame)
    bare -= {name for name, dtype in frame.dtypes.items() if dtype == np.float64}
    for name in sorted(bare - set(data.learnt["categorical"])):
        levels = getattr(frame[name].dtype, "categories", ())
        numbers = [
            v for v in levels if isinstance(v, str) and is_number(v.replace(",", ""))
        ]
        if len(numbers) > max(FEW_CODES, len(levels) / 2):
            data.X.notes.add(
                DataWarning,
                f"The column {name!r} holds numbers as text, such as {numbers[0]!r}, "
                f"so `formula` makes {len(levels)} categories of it. Convert it, or "
                f"write C({name}) if they are codes.",
            )


def _check_series(data: Dataset, grouped: bool) -> None:
    index = pandas_index(data.X.native)
    stacked = grouped or (
        index is not None and (index.nlevels > 1 or not index.is_unique)
    )
    if data.rows.periods is not None or (data.time is None and stacked):
        raise ValueError(
            "A lag in `formula` takes the row before, which in a panel belongs to "
            "another unit. Make the lags as columns of X. For one series, name its "
            "`time` column."
        )


def _with_outcome(data: Dataset, formula: Formula) -> Dataset:
    """Let y stand for the formula's outcome variable, if X has no such column."""
    X, y = data.X, data.y
    if y is None or not formula.targets:
        return data
    given = y.names[: y.width] if y.labelled else []
    wanted = [name for name in variables(formula.targets, None) if name not in X.names]
    if len(wanted) == y.width == 1 and given in ([], ["y"], wanted):
        return replace(data, X=X.adding(wanted, y.matrix([0], checked=False)))
    chosen = [name for name in wanted if name in given]
    values = y.matrix([given.index(name) for name in chosen], checked=False)
    return replace(data, X=X.adding(chosen, values))


def _check_outcome(data: Dataset, formula: Formula, targets: list[int]) -> None:
    X, y = data.X, data.y
    if y is None or not targets:
        return
    given = y.matrix(range(y.width), checked=False)
    raw = [X.names.index(name) for name in variables(formula.targets, X.names)]
    for columns in (targets, raw):
        same = len(columns) == y.width and all(map(X.is_numeric, columns))
        if same and np.allclose(given, X.matrix(columns, False), 1e-6, 0, True):
            return
    raise ValueError(
        f"y differs from {listing(X.names[j] for j in targets)}, the outcome in "
        '`formula`. Pass X alone, or start the formula at "~" to use y.'
    )


def with_terms(
    data: Dataset,
    formulas: dict[str, Formula],
    parts: Sequence[str] = ("targets", "endogenous", "instruments"),
) -> Dataset:
    """Add the formulas' columns and equations. Exogenous terms come with any role."""
    intercept, drop = data.spec.intercept, data.spec.drop
    lagged, absorbed = any(f.lagged for f in formulas.values()), data.absorbs_constant
    if lagged:
        _check_series(data, "absorb" in data.learnt or bool(data.rows.clusters))
        data.X.notes.merge(order_notes(data, serial=False))
    for formula in formulas.values() if "targets" in parts else ():
        data = _with_outcome(data, formula)
    roles = parts if parts == ("targets",) else ("exogenous", *parts)
    terms = [t for f in formulas.values() for role in roles for t in getattr(f, role)]
    known = data.learnt.get("variables", data.X.names)
    names = variables(terms, known)
    own = data.X.locate("formula", variables(terms, known, lags=False))
    needs_y = "targets" in parts and not all(f.targets for f in formulas.values())
    if needs_y:
        require_y(data, 'Or name the outcome in `formula`, before the "~".')
    if not lagged:
        data = weighted_rows(complete_rows(data, own, needs_y))
    evaluate = _Evaluator(
        _frame(data.X, names, data.learnt["categorical"]), data.learnt
    )
    evaluate.lacking |= data.X.missing(own)
    if lagged and needs_y:
        evaluate.lacking |= require_y(data).missing(range(require_y(data).width))
    if data.training:
        _note_numbers_as_text(data, evaluate.frame, terms)
    constants = {
        n: absorbed or (intercept and f.intercept) for n, f in formulas.items()
    }
    again = True
    while again:
        made = {
            n: _evaluate(evaluate, f, parts, constants[n]) for n, f in formulas.items()
        }
        again = evaluate.settle_categories(data.training)
    columns = {
        k: v for e in made.values() for role in e.values() for k, v in role.items()
    }
    _check_complete(data.X, own, columns, evaluate.lacking, drop)
    new = {name: v for name, v in columns.items() if name not in data.X.names}
    block = np.array(list(new.values())).reshape(len(new), data.X.length).T
    data = replace(data, X=data.X.adding(list(new), block), lagged=lagged)
    data = without(data, evaluate.lacking, MISSING)
    equations = [
        equation
        for name, formula in formulas.items()
        for equation in _equations(
            data, name, formula, made[name], constants[name] and not absorbed
        )
    ]
    data = replace(data, equations=tuple(equations))
    if not data.training:
        return data
    plain = {k: [*map(plain_label, v)] for k, v in evaluate.categories.items()}
    return learning(
        data, variables=names, transforms=evaluate.transforms, categories=plain
    )


def _check_complete(
    X: Columns, used: list[int], columns: dict[str, Array], lacking: Array, drop: bool
) -> None:
    if not lacking.any() or (drop and not lacking.all()):
        return
    faulty = [X.names[j] for j in used if X.missing([j]).any()]
    faulty += [name for name, values in columns.items() if np.isnan(values).any()]
    remedy = "Check them." if drop else 'Fill them, or set missing="drop".'
    raise ValueError(
        f"`formula` has missing values (NaN) in {lacking.sum()} rows, from "
        f"{listing(dict.fromkeys(faulty)) or 'its lags'}. {remedy}"
    )


def _equations(
    data: Dataset,
    name: str,
    formula: Formula,
    made: dict[str, dict[str, Array]],
    intercept: bool,
) -> list[Roles]:
    X, y = data.X, data.y
    exogenous, endogenous, instruments, targets = (
        [X.names.index(column) for column in made.get(role, ())]
        for role in ("exogenous", "endogenous", "instruments", "targets")
    )
    if "targets" in made and len(targets) != len(formula.targets):
        raise ValueError(
            f"The outcome in the `formula` {formula.text!r} must be numbers, and not "
            "text or categories. Convert it."
        )
    _check_outcome(data, formula, targets)
    outcomes = {j: X.names[j] for j in targets}
    if not formula.targets and y is not None:
        outcomes = {len(X.names) + a: y.names[a] for a in range(y.width)}
    if name and len(outcomes) > 1:
        raise ValueError(f"The formula of the equation {name!r} needs one outcome.")
    if formula.doubtful:
        X.notes.add(
            DataWarning,
            f"The instruments {listing(formula.doubtful)} in `formula` are made from "
            "an endogenous variable, so they are unlikely to be valid. If they are, "
            "add them to X as columns.",
        )
    return [
        Roles(
            name or (label if len(outcomes) > 1 else ""),
            j,
            exogenous,
            endogenous,
            instruments,
            intercept,
        )
        # New rows have regressors, but need no outcome.
        for j, label in (outcomes or {-1: ""}).items()
    ]
