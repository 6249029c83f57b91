"""Average slopes, elasticities and predictions, with their standard errors."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.columns import Columns
from skgmm._data.frames import check_aligned
from skgmm._data.labels import label_text, plain_label
from skgmm._data.reading import weight_values
from skgmm._data.rows import crossed, read_weights
from skgmm._meta.fit_sample import Sample
from skgmm._meta.transformers import TargetTransformer
from skgmm._meta.wrappers import split
from skgmm._results.estimates import Estimates
from skgmm._results.origin import origin_of
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, check_flag, choose, listing
from skgmm._utils.warnings import Diagnostics, emit
from skgmm.base._predictions import LinearPrediction
from skgmm.exceptions import CovarianceWarning, IdentificationWarning
from skgmm.inference import _averages as rules
from skgmm.inference._averages import Averages, Groups, Rule, averaged
from skgmm.inference._margin_errors import margin_covariance
from skgmm.inference._row_slopes import row_slopes
from skgmm.inference._scenarios import (
    Scenario,
    read_levels,
    read_numbers,
    with_complete_rows,
)
from skgmm.inference._variables import (
    Variable,
    examine,
    is_stepped,
    label_names,
    regressors,
)


def _assignments(values: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        value = plain_label(value)
        return f"{value:.10g}" if isinstance(value, float) else label_text(value)

    return ", ".join(f"{name}={text(value)}" for name, value in values.items())


class Label(NamedTuple):
    """What a margin is of, where it is taken, and for which group."""

    what: str
    at: dict[str, Any] | str
    by: dict[str, Any]

    def __str__(self) -> str:
        at = self.at if isinstance(self.at, str) else _assignments(self.at)
        words = {"at": at, "for": _assignments(self.by)}
        return " ".join([self.what, *(f"{k} {v}" for k, v in words.items() if v)])


def _read_by(estimator: Any, X: Columns, by: Any) -> tuple[Columns, Groups]:
    """Return X without any column that only `by` reads, and the rows' groups."""
    if getattr(by, "shape", ())[:1] == (X.length,):
        check_aligned(X.native, by, "by")
        series = by.to_frame() if hasattr(by, "to_frame") else by
        table = Columns(
            np.reshape(by, (-1, 1)) if np.ndim(series) == 1 else series, "by"
        )
        columns, names = [*range(table.width)], table.names
        names = ["group"] if table.anonymous and table.width == 1 else names
    else:
        table, columns, names = X, X.locate("by", by), X.names
        known = [*getattr(estimator, "feature_names_in_", X.keys)]
        extra = [X.keys[j] for j in columns if j < X.width and X.keys[j] not in known]
        if extra and X.named:
            X = Columns(X.frame.drop(extra).to_native())
    read = {names[j]: read_levels(table, j) for j in columns}
    present = np.all([np.ones(X.length), *(c >= 0 for _, c in read.values())], axis=0)
    if not present.any():
        raise ValueError("`by` is missing in every row. Name another column.")
    rows, codes = np.flatnonzero(present), np.zeros(X.length, np.intp)
    for _, own in read.values():
        codes[rows] = crossed(codes[rows], own[rows])
    some = rows[np.unique(codes[rows], return_index=True)[1]]
    labels = [{n: levels[c[i]] for n, (levels, c) in read.items()} for i in some]
    return X, Groups(labels, codes, present * 1.0)


def _row_weights(given: Scenario, sample_weight: Any) -> Array | float:
    X = given.X
    if isinstance(sample_weight, str) and sample_weight not in X.names:
        X = Columns(given.inner)
    if (weights := weight_values(X, sample_weight)) is None:
        return 1.0
    if given.fit.make_spec().data.drop:
        weights = np.where(np.isnan(weights), 0, weights)
    read_weights(weights, "sampling", X.length)  # in a mean, both kinds count alike
    return weights


def _chosen(given: Scenario, variables: Any, notes: list[str]) -> list[Variable]:
    if variables is None:
        found = [variable for variable in regressors(given) if variable.regressor]
        notes += [
            f"{v.name!r} is left out, since it {v.obstacle}."
            for v in found
            if v.obstacle
        ]
        if usable := [variable for variable in found if not variable.obstacle]:
            return usable
        raise ValueError(
            " ".join(["No column of X has a margin.", *notes, "Use kind='mean'."])
        )
    found, labels = [], label_names(given)
    for j in given.X.locate("variables", variables):
        name = given.X.names[j]
        variable = examine(given, j, name in labels)
        if variable is None or variable.obstacle:
            why = variable.obstacle if variable else "does not enter the predictions"
            other = ", or compare predictions with kind='mean' and `at`"
            other *= bool(variable and variable.coded)
            raise ValueError(f"{name!r} in `variables` {why}. Leave it out{other}.")
        found.append(variable)
    if not found:
        raise ValueError("`variables` is empty. Name some, or use None for all.")
    return found


def _at_means(given: Scenario, groups: Groups) -> Scenario:
    """Set the columns of numbers to their means. A linear index averages the rest."""
    scenario, linear = given, isinstance(given.prediction, LinearPrediction)
    for variable in regressors(given):
        j = variable.column
        if variable.coded and not linear:
            raise ValueError(
                f"at='means' has no value for the category {variable.name!r}, since "
                "this model has no linear index. Give `at` a dict of values."
            )
        if not variable.coded and j < given.X.width:
            x = np.asarray(given.X.numeric(j), float)
            if linear and is_stepped(given, j, x):
                continue
            # Rows that are left out must stay within the data, too.
            inside = np.clip(groups.means(x), np.nanmin(x), np.nanmax(x))
            scenario = scenario.holding(j, inside)
    return scenario


def _scenarios(given: Scenario, at: Any) -> Iterator[tuple[Any, Scenario]]:
    """Yield each point of a grid. The last column changes fastest."""
    X = given.X
    columns = X.locate("at", [*at])
    for j, values in zip(columns, at.values(), strict=True):
        if j >= X.width or not as_list(values):
            raise ValueError(
                f"`at` needs one value or more for {X.names[j]!r}, which must be a "
                "column of X, and not in its index."
            )
    for point in product(*map(as_list, at.values())):
        scenario = given
        for j, value in zip(columns, point, strict=True):
            scenario = scenario.setting(j, value)
        yield {X.names[j]: v for j, v in zip(columns, point, strict=True)}, scenario


def _requests(
    given: Scenario, scenario: Scenario, variable: Variable | None, kind: str
) -> Iterator[tuple[str, Rule, Any]]:
    """Yield the name of each of a variable's margins, its rule and what that reads."""
    if variable is None:
        yield "mean", rules.mean, [scenario.prediction]
        return
    j, name = variable.column, variable.name
    if variable.levels is None:
        x, observed = (read_numbers(each.X, j) for each in (scenario, given))
        assert x is not None
        assert observed is not None
        rule: Rule = rules.slope if kind == "slope" else partial(rules.elasticity, x)
        yield (
            f"{kind}({name})",
            rule,
            row_slopes(scenario, j, x, observed, kind != "slope"),
        )
        return
    word, rule = "difference", rules.difference
    if kind == "elasticity":
        word, rule = "log difference", rules.log_difference
    first, *others = variable.levels
    base = scenario.setting(j, first).prediction
    for level in others:
        what = f"{word}({name}: {label_text(level)} - {label_text(first)})"
        yield what, rule, [base, scenario.setting(j, level).prediction]


def _outcome_prefixes(fit: Any, count: int) -> list[str]:
    named = getattr(fit, "exogenous_", None)
    names = [*named] if isinstance(named, dict) else fit._reading_.get("y", ())
    names = names if len(names) == count else [f"y{a}" for a in range(count)]
    return [f"{name}: " for name in names] if count > 1 else [""]


def _given(estimator: Any, X: Any, by: Any) -> tuple[Scenario, Groups]:
    stages, fit = split(estimator)
    check_is_fitted(fit)
    if any(isinstance(stage, TargetTransformer) for stage in stages):
        raise ValueError(
            "Margins cannot pass through a TransformedTargetRegressor. Pass its "
            "`regressor_` for margins of the transformed y, or fit a model of y's mean."
        )
    if not hasattr(fit, "predict"):
        raise TypeError(
            f"Margins need an estimator that predicts, and this {type(fit).__name__} "
            "does not. For a function of its parameters, use `delta_method`."
        )
    if X is None:
        raise ValueError("Margins are averages over rows. Pass X, as in `predict`.")
    table, groups = _read_by(estimator, Columns(X), by)
    return Scenario(stages, fit, table), groups


def _note_gaps(
    names: Array, found: Averages, V: Array, lost: Array, flat: Array
) -> Diagnostics:
    """Say which margins lack rows, a value or a standard error."""
    notes, empty = Diagnostics(), np.isnan(found.values)
    if (partly := found.lost > 0).any():
        notes.add(
            IdentificationWarning,
            f"The fit does not determine {listing(names[partly], 5)} in up to "
            f"{found.lost.max():.0f} rows, so there is no result. Use `by` to average "
            "over other rows alone.",
        )
    unknown = lost | empty
    if (rest := unknown & ~partly).any():
        notes.add(
            IdentificationWarning,
            f"The fit does not determine {listing(names[rest], 5)} for these rows, "
            "so there is no result.",
        )
    if (flat := flat & ~unknown).any():
        notes.add(
            IdentificationWarning,
            f"No parameter moves {listing(names[flat], 5)}, so there is no standard "
            "error. If the predictions change in steps, compare them with kind='mean' "
            "and `at`.",
        )
    if (bare := np.isnan(V.diagonal()) & ~unknown & ~flat).any():
        notes.add(
            CovarianceWarning,
            f"The fit's covariance gives {listing(names[bare], 5)} no standard error, "
            "as when effects or dummies fit whole clusters. Try unconditional=True.",
        )
    return notes


def labelled_margins(
    estimator: Any,
    X: Any,
    variables: Any,
    kind: str,
    at: Any,
    by: Any,
    y: Any,
    sample_weight: Any,
    unconditional: bool,
) -> tuple[Estimates, list[Label]]:
    """Return what `margins` does, and the parts of each margin's name."""
    kind = choose("kind", kind, ["slope", "elasticity", "mean"])
    unconditional = check_flag("unconditional", unconditional)
    if at_means := not (at is None or isinstance(at, Mapping)):
        choose("at", at, ["means"], "a dict of values or None")
    if kind == "mean" and variables is not None:
        raise ValueError(
            "kind='mean' takes no `variables`. Give their values in `at`, or name "
            "groups in `by`."
        )
    given, groups = _given(estimator, X, by)
    fit, notes = given.fit, list[str]()
    sample_weight = fit._weights(sample_weight, "`margins`", 3)
    hint = " For some of the rows, use `by`."
    read = partial(Sample, estimator, given.X.native, y, sample_weight, hint=hint)
    weights = _row_weights(given, sample_weight)
    given, complete = with_complete_rows(given, y, sample_weight, notes)
    index = given.evaluated().index
    sample = read("unconditional=True") if unconditional else None
    usable = np.isfinite(index).all(axis=1) & complete
    if sample is not None:
        usable &= np.bincount(sample.data.positions, minlength=len(index)) > 0
    groups = groups._replace(weights=groups.weights * weights * usable)
    if not groups.weights.any():
        raise ValueError("No row of X has a prediction, so there are no margins.")
    if count := np.count_nonzero((groups.weights == 0) & (weights > 0)):
        notes.append(f"{count:,} rows that lack a prediction or a value are left out.")
        if getattr(fit, "n_separated_", 0) and kind != "elasticity":
            notes.append(
                "In separated rows, slopes and the means of counts are zero in the "
                "limit, so an average over all rows would be nearer to zero."
            )

    centred = _at_means(given, groups) if at_means else given
    prefixes = _outcome_prefixes(fit, index.shape[1])
    chosen: Any = [None] if kind == "mean" else _chosen(given, variables, notes)
    for j in [] if at_means else given.X.locate("at", [*(at or {})]):
        if examine(given, j) is None:
            raise ValueError(
                f"{given.X.names[j]!r} in `at` does not enter the predictions. Leave "
                "it out, or for groups of rows use `by`."
            )
    parts, labels, owners = [], [], []
    for i, variable in enumerate(chosen):
        for point, scenario in (
            [(at, centred)] if at_means else _scenarios(given, at or {})
        ):
            for what, rule, read_from in _requests(given, scenario, variable, kind):
                for a, prefix in enumerate(prefixes):
                    options = groups, at_means, unconditional
                    parts.append(averaged(fit, rule, read_from, a, *options))
                    labels += [Label(prefix + what, point, g) for g in groups.labels]
                    owners += [i] * len(groups.labels)
    found = Averages.stacked(parts)
    moves = found.gradient.any(axis=1)
    if found.effects is not None and found.effects.count_nonzero():
        sample = sample or read("A margin that depends on the absorbed effects")
        moves |= abs(found.effects).sum(axis=1) > 0
    flat = (np.bincount(owners, moves) == 0)[owners]
    V, df, lost = margin_covariance(fit, given.prediction, found, sample)
    V[flat] = V[:, flat] = np.nan
    names = [*map(str, labels)]
    values = np.where(lost | (flat & (found.values == 0)), np.nan, found.values)
    result = Estimates(names, values, V, df)
    result._inference, result._origin = fit._state_.inference, origin_of(fit)
    warnings = _note_gaps(np.array(names), found, V, lost, flat)
    nested = any(map(any, fit._reading_.get("nested", ())))
    if nested and sample is not None and not unconditional:
        doubt = (
            "The clusters hold whole levels of `absorb`, so the residuals do not show "
            "those effects' noise, and these errors lack it. Use unconditional=True."
        )
        if kind != "mean":
            notes.append(doubt)
        elif not warnings:
            warnings.add(CovarianceWarning, doubt)
    result.notes = notes + [*map(str, warnings)]
    emit(warnings, 2)
    return result, labels


def margins(
    estimator: Any,
    X: Any,
    variables: Any = None,
    *,
    kind: str = "slope",
    at: Any = None,
    by: Any = None,
    y: Any = None,
    sample_weight: Any = None,
    unconditional: bool = False,
) -> Estimates:
    """Average the slopes, elasticities or predictions of a fit over the rows of X.

    Slopes pass through a formula's terms and a pipeline's steps. A category or a 0/1
    column gets the difference of each level from its base. Rows without a prediction
    are left out, and the table's notes count them.

    Parameters
    ----------
    estimator : fitted estimator
        One that predicts, or a pipeline or a search that ends in one.
    X : array-like, sparse matrix or data frame
        The rows to average over, as ``predict`` takes them.
    variables : column or list of columns, default=None
        None takes the columns that the regressors are made from.
    kind : {"slope", "elasticity", "mean"}, default="slope"
        The derivative of the prediction; that times the variable over the prediction,
        or for a category the difference in logs; or the prediction itself.
    at : dict or "means", default=None
        Values that replace columns of X. Lists of values make a grid. "means" sets
        each column to its mean within `by`, and each dummy to its share.
    by : column, list of columns or array-like, default=None
        Labels of groups, each of which gets its own averages.
    y : array-like, default=None
        The y of the fit. It is read under `unconditional`, and for margins that depend
        on absorbed effects. Both also need the X and the weights of the fit.
    sample_weight : array-like or str, default=None
        The rows' weights in the averages. None takes the fit's own column, if any.
    unconditional : bool, default=False
        Whether the errors also count the sampling of X, as they should for an average
        over the population. Otherwise X is held fixed.

    Returns
    -------
    Estimates
        With the joint covariance in ``cov``. Margins are ordered by variable, `at`,
        level and `by`. One that the fit does not identify is NaN, with a warning.

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import margins
    >>> frame = load_mroz(as_frame=True).frame
    >>> model = GMMRegressor(formula="lwage ~ educ + exper + I(exper**2)").fit(frame)
    >>> found = margins(model, frame, "exper", at={"exper": [5, 20]})
    >>> found.index
    ['slope(exper) at exper=5', 'slope(exper) at exper=20']
    >>> found.estimate.round(4)
    array([0.0335, 0.0091])
    """
    given = variables, kind, at, by, y, sample_weight, unconditional
    return labelled_margins(estimator, X, *given)[0]
