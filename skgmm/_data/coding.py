"""From the values of factors to named columns: dummies, contrasts and products."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, reduce
from itertools import combinations, product
from typing import Any

import numpy as np

from skgmm._data.categorical import unseen_error
from skgmm._data.expression import Factor, name_of
from skgmm._data.formula import Term
from skgmm._data.labels import encode, is_nested, label_text, match_levels, plain_labels
from skgmm._data.series import is_categorical
from skgmm._data.values import Basis, Categorical
from skgmm._utils.linalg import Array
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

Named = list[tuple[str, Array]]


def levels_of(title: str, values: Any) -> tuple[list[Any], Array]:
    """Return the levels that occur, in their order, and each row's place among them."""
    if is_categorical(values):
        used, codes = np.unique(values.cat.codes, return_inverse=True)
        return plain_labels(np.asarray(values.cat.categories, object)[used]), codes
    if values.dtype.kind == "f":  # infinity may stand for "never"
        distinct, codes = np.unique(values.to_numpy(float), return_inverse=True)
    else:
        distinct, codes = encode(title, values, Diagnostics())
    return plain_labels(distinct), codes


@dataclass
class Coded:
    """A factor's columns. One that `spans` the intercept can do with one fewer."""

    columns: Callable[[bool], Named]
    spans: bool = False
    codes: Array | None = None


def _contrasts(given: Any) -> Any:
    from formulaic.transforms.contrasts import (
        Contrasts,
        CustomContrasts,
        TreatmentContrasts,
    )

    given = TreatmentContrasts if given is None else given
    given = given() if isinstance(given, type) else given
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


@lru_cache(maxsize=256)
def _full_rank(
    terms: tuple[tuple[int, ...], ...], spanning: frozenset[int]
) -> list[list[list[tuple[int, bool]]]]:
    """Ask formulaic which products each term adds to those before it.

    A product lists its factors, and whether each leaves out its base level.
    """
    import pandas as pd
    from formulaic import Formula, ModelSpec

    used = {f for term in terms for f in term}
    labels = pd.Categorical(["a", "b"])
    frame = pd.DataFrame({f"v{f}": labels if f in spanning else [0.0, 1] for f in used})
    texts = [":".join(f"v{f}" for f in term) or "1" for term in terms]
    spec = ModelSpec(formula=Formula(texts, _ordering="none"), output="numpy")
    return [
        [
            [(int(f.factor.expr[1:]), f.reduced) for f in p.factors]
            for p in t.scoped_terms
        ]
        for t in spec.get_model_matrix(frame).model_spec.structure
    ]


def _product(factors: Sequence[Named]) -> Named:
    """Multiply each column of one factor by each of the others, the first fastest."""
    if len(factors) == 1:
        return factors[0]
    picks = (picked[::-1] for picked in product(*reversed(factors)))
    return [
        (
            ":".join(name for name, _ in picked),
            reduce(np.multiply, (v for _, v in picked)),
        )
        for picked in picks
    ]


@dataclass
class Coder:
    """Makes columns from the factors' `values`, which some rows are `lacking`.

    `categories` has each factor's levels, `events` the parameters that i(...) makes for
    them, and `margins` the terms that fixed effects stand in for. A fit learns these.
    `effects` returns the codes of the absorbed effects.
    """

    option: str
    values: Mapping[Factor, Any]
    lacking: Mapping[Factor, Array]
    learnt: Mapping[str, Any]
    training: bool
    notes: Diagnostics
    effects: Callable[[], list[Array]] = list
    events: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.categories = dict(self.learnt.get("categories", {}))
        self._slopes = [
            [x] for xs in self.learnt.get("slopes", {}).values() for x in xs
        ]
        self.margins = list(self.learnt.get("margins", ()))
        self.coded = {factor: self._code(factor) for factor in self.values}

    def learning(self) -> dict[str, Any]:
        """Return what new data must be coded with."""
        more = {"margins": self.margins, "events": self.events}
        return {"categories": self.categories} | {k: v for k, v in more.items() if v}

    def _title(self, factor: Factor) -> str:
        return f"The term {factor.name!r} of `{self.option}`"

    def _code(self, factor: Factor) -> Coded:
        value = self.values[factor]
        if isinstance(value, Categorical):
            return self._dummies(factor, value)
        if isinstance(value, dict) or value.ndim > 1:
            return self._basis(factor, value)
        labels = is_categorical(value) or value.dtype.kind in "UT"
        labels |= value.dtype.kind == "O" and any(isinstance(v, str) for v in value)
        # A column is what it was in the fit, however this table stores it.
        if labels if self.training else factor.name in self.categories:
            return self._dummies(factor, Categorical.of(value))
        numbers = [(factor.name, self._numbers(factor, value))]
        return Coded(lambda _: numbers)

    def _numbers(self, factor: Factor, values: Any) -> Array:
        lacking = self.lacking[factor]
        try:
            if values.dtype.kind in "Mmc" or hasattr(values.dtype, "freq"):
                raise TypeError
            if not np.count_nonzero(lacking):
                return np.asarray(values, float)
            out = np.full(len(lacking), np.nan)
            out[~lacking] = np.asarray(values[~lacking], float)
        except (TypeError, ValueError):
            remedy = "Write C(...) around it for dummies, or make numbers of it"
            remedy = (
                remedy if self.training else "The fit had numbers there. Convert it"
            )
            raise ValueError(
                f"{self._title(factor)} has the type {values.dtype}, where numbers are "
                f"needed. {remedy}."
            ) from None
        return out

    def _basis(self, factor: Factor, value: Any) -> Coded:
        value = value if isinstance(value, dict) else dict(enumerate(value.T))
        made = [
            (f"{factor.name}[{k}]", self._numbers(factor, v)) for k, v in value.items()
        ]
        spans = isinstance(value, Basis) and value.spans_intercept
        return Coded(lambda reduced: made[reduced:], spans)

    def _places(self, factor: Factor, value: Categorical) -> tuple[list[Any], Array]:
        """Return the levels of the fit, and each row's place among them or -1."""
        title, present = self._title(factor), np.flatnonzero(~self.lacking[factor])
        found, codes = (
            levels_of(title, value.values.iloc[present])
            if len(present)
            else ([], present)
        )
        given = None if value.levels is None else np.array([*value.levels], object)
        levels = found if given is None else plain_labels(given)
        levels = self.categories.setdefault(factor.name, levels)
        if ((known := match_levels(found, levels)) < 0).any():
            raise unseen_error(
                title, [found[i] for i in np.flatnonzero(known < 0)], levels
            )
        places = np.full(len(value.values), -1)
        places[present] = known[codes]
        return levels, places

    def _dummies(self, factor: Factor, value: Categorical) -> Coded:
        levels, codes = self._places(factor, value)

        @cache
        def columns(reduced: bool) -> Named:
            code = self._contrast if value.ref is None else self._indicators
            names, matrix = code(factor, value, levels, reduced)
            # The last row serves the rows without a level.
            made = np.vstack([matrix, np.full(len(names), np.nan)]).T.take(
                codes, axis=1
            )
            made = made if value.times is None else made * value.times
            return list(zip(names, made, strict=True))

        return Coded(
            columns, value.spans_intercept, codes if value.times is None else None
        )

    def _contrast(
        self, factor: Factor, value: Categorical, levels: list[Any], reduced: bool
    ) -> tuple[list[str], Array]:
        if reduced and len(levels) < 2:
            self.notes.add(
                DataWarning,
                f"{self._title(factor)} has the one level {listing(levels)} in the "
                "rows that are used, so it has no dummy. Remove it.",
            )
            return [], np.empty((len(levels), 0))
        try:
            contrasts = _contrasts(value.contrasts)
            matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced), float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self._title(factor)} has the levels {listing(levels)}. {error}"
            ) from error
        form = contrasts.get_factor_format(levels, reduced)
        fields = contrasts.get_coding_column_names(levels, reduced)
        return [form.format(name=factor.name, field=f) for f in fields], matrix

    def _indicators(
        self, factor: Factor, value: Categorical, levels: list[Any], reduced: bool
    ) -> tuple[list[str], Array]:
        assert value.ref is not None
        if ((left_out := match_levels(value.ref, levels)) < 0).any():
            raise ValueError(
                f"{self._title(factor)} has no level {value.ref[left_out.argmin()]!r} "
                f"in the rows that are used. Take `ref` from {listing(levels)}."
            )
        kept = np.setdiff1d(np.arange(int(reduced), len(levels)), left_out)
        nodes = getattr(factor.tree, "args", [])
        nodes = [
            *nodes,
            *(k.value for k in getattr(factor.tree, "keywords", []) if k.arg != "ref"),
        ]
        if getattr(getattr(factor.tree, "func", None), "id", "") != "i":
            raise ValueError(f"{self._title(factor)} must have i(...) outermost.")
        axis, after = (
            name_of(nodes[0]),
            "" if value.times is None else f":{name_of(nodes[1])}",
        )
        names = [f"{axis}::{label_text(level)}{after}" for level in levels]
        self.events[factor.name] = {
            "axis": axis,
            "levels": levels,
            "times": value.times is not None,
            "names": [name if i in kept else None for i, name in enumerate(names)],
        }
        return [names[i] for i in kept], np.eye(len(levels))[:, kept]

    @cached_property
    def _absorbed(self) -> list[Array]:
        return self.effects()

    def _is_spanned(self, arrays: list[Array], terms: Sequence[Term]) -> bool:
        """Tell whether values are constant within the levels of an effect or factor."""
        main = (self.coded[term[0]] for term in terms if len(term) == 1)
        groups = self._absorbed + [
            c.codes for c in main if c.spans and c.codes is not None
        ]
        complete = [codes for codes in groups if codes.min() >= 0]
        return any(all(is_nested(codes, a) for a in arrays) for codes in complete)

    def _arrays(self, factor: Factor) -> list[Array]:
        coded = self.coded[factor]
        return (
            [v for _, v in coded.columns(False)]
            if coded.codes is None
            else [coded.codes]
        )

    def _margins_of(self, term: Term) -> Iterator[Term]:
        """Yield a term less some of its categorical factors, the shortest first."""
        spanning = [f for f in term if self.coded[f].spans]
        for count in range(len(spanning), 0, -1):
            for gone in combinations(spanning, count):
                if margin := tuple(f for f in term if f not in gone):
                    yield margin

    def _is_held(self, margin: Term, terms: Sequence[Term]) -> bool:
        """Tell whether effects or dummies stand in for a term, as the fit found."""
        names = sorted(factor.name for factor in margin)
        if self.training and names not in self.margins:
            arrays = [a for factor in margin for a in self._arrays(factor)]
            sloped = [factor.column for factor in margin] in self._slopes
            if arrays and (sloped or self._is_spanned(arrays, terms)):
                self.margins.append(names)
        return names in self.margins

    def _with_margins(self, terms: Sequence[Term]) -> list[Term]:
        """Add the lower terms that the model has already, though not by their names.

        Firm effects hold `treated`, so C(year):treated must leave out its base year.
        """
        found, named = [], {*map(frozenset, terms)}
        for term in terms:
            for margin in self._margins_of(term):
                if frozenset(margin) not in named and self._is_held(margin, terms):
                    found.append(margin)
                    named.add(frozenset(margin))
            found.append(term)
        return found

    def _require_reference(self, terms: Sequence[Term]) -> None:
        for (factor,) in (term for term in terms if len(term) == 1):
            value = self.values[factor]
            whole = (
                isinstance(value, Categorical)
                and value.times is not None
                and not value.ref
            )
            if whole and self._is_spanned([value.times], terms):
                raise ValueError(
                    f"{self._title(factor)} adds up to a column that the fixed effects "
                    "hold already. Name the level to leave out, with ref=."
                )

    def columns(self, terms: Sequence[Term], intercept: bool) -> dict[Term, Named]:
        """Return each term's columns, less those that the terms before it span."""
        if self.training:
            self._require_reference(terms)
        factors = list(dict.fromkeys(factor for term in terms for factor in term))
        spanning = frozenset(i for i, f in enumerate(factors) if self.coded[f].spans)
        if not spanning:
            return {
                t: _product([self.coded[f].columns(False) for f in t]) for t in terms
            }
        listed = [*[()] * intercept, *self._with_margins(terms)]
        pattern = tuple(tuple(map(factors.index, term)) for term in listed)
        products = dict(zip(listed, _full_rank(pattern, spanning), strict=True))
        return {
            term: [
                column
                for parts in products[term]
                for column in _product(
                    [self.coded[factors[f]].columns(r) for f, r in parts]
                )
            ]
            for term in terms
        }
