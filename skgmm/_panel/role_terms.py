"""The columns and terms that a dynamic panel's options name."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skgmm._data import formula
from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, learning
from skgmm._data.expression import Factor
from skgmm._data.factors import Factors
from skgmm._data.grid import Grid, shifted
from skgmm._data.syntax import split
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list

LAG = re.compile(r"[Ll](?:(\d*)|\((\d+)[/:](\d+)\))\.(.+)")
# The longest lag at which one column is compared with another.
MOST_LAGS = 12
# Columns are equal within this share of their size, as one may be single precision.
SINGLE = 1e-6


class Term(NamedTuple):
    """A column of X, `lag` periods earlier."""

    column: int
    lag: int = 0

    def name(self, X: Columns) -> str:
        prefix = f"L{self.lag}." if self.lag > 0 else f"F{-self.lag}."
        name = X.names[self.column]
        compound = self.column >= X.width and len(split(name, " ")) > 1
        return prefix + (f"({name})" if compound else name) if self.lag else name


@dataclass
class Terms:
    """Reads options into terms, and adds to `data` the columns that they need.

    A lag of any one factor is that factor's column at a lag, so that L1.np.log(n) and
    np.log(L1.n) are both known as lags of np.log(n). `reads` has the variables behind
    each added column, with their lags, and `windows` those that span many periods.
    """

    data: Dataset
    grid: Grid
    # Whether a missing value is let through.
    lenient: bool
    reads: dict[int, list[tuple[str, int]]] = field(default_factory=dict)
    windows: set[int] = field(default_factory=set)
    _made: dict[tuple[frozenset[Factor], str], int] = field(default_factory=dict)
    _earlier: list[formula.Term] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._names = frozenset(self.data.X.names)

    def variables(self, term: Term) -> list[tuple[str, int]]:
        own = self.reads.get(term.column, [(self.data.X.names[term.column], 0)])
        return [(name, lag + term.lag) for name, lag in own]

    def read(self, option: str, keys: Any) -> list[Term]:
        """Read columns, lags such as "L1.w" and "L(1/3).w", and terms of a formula."""
        X, terms = self.data.X, []
        keys = X.locate(option, keys) if callable(keys) else as_list(keys)
        texts = [key for key in keys if self._is_text(key)]
        parsed = {text: self._parse(option, text) for text in texts}
        # Categories are coded as they are beside the role's other terms.
        listed = [t for key in keys for t in self._as_terms(key, parsed)]
        made = self._columns(option, [t for ts in parsed.values() for t in ts], listed)
        for key in keys:
            if self._is_text(key):
                terms += [term for own in parsed[key] for term in made[own]]
                continue
            lags = range(1)
            found = isinstance(key, str) and key not in X.names and LAG.fullmatch(key)
            if found:
                first, last = (int(found[1] or found[i] or 1) for i in (2, 3))
                key, lags = found[4], range(min(first, last), max(first, last) + 1)
            columns = X.expand(X.locate(option, X.key(str(key)) if found else [key]))
            terms += [Term(j, lag) for lag in lags for j in columns]
        return terms

    def _is_text(self, key: Any) -> bool:
        """Tell whether a key must be parsed. A column's name never is."""
        if not isinstance(key, str) or key in self._names or key.isidentifier():
            return False
        return not ((found := LAG.fullmatch(key)) and found[4] in self._names)

    def _parse(self, option: str, text: str) -> list[formula.Term]:
        sums = formula.Sums(self._names)
        try:
            terms = sums.outcomes(text) if option == "dependent" else sums.read(text)[0]
            if sums.idle or not terms:
                raise ValueError("For a difference of two columns, write I(a - b).")
        except ValueError as error:
            raise ValueError(
                f"`{option}` names {text!r}, which is no column of X and cannot be "
                f"read as a term. {error}"
            ) from None
        return terms

    def _as_terms(self, key: Any, parsed: dict[str, Any]) -> list[formula.Term]:
        if self._is_text(key):
            return parsed[key]
        plain = isinstance(key, str) and key in self._names
        return [(Factor.of_column(key),)] if plain else []

    def _columns(
        self, option: str, wanted: list[formula.Term], listed: list[formula.Term]
    ) -> dict[formula.Term, list[Term]]:
        self._earlier += listed
        if not wanted:
            return {}
        parts = {t: t[0].unlagged() if len(t) == 1 else (None, 0) for t in wanted}
        bases = {t: t if f is None else (f,) for t, (f, _) in parts.items()}
        used = {*formula.factors_of(bases.values())}
        others = [term for term in self._earlier if used.issuperset(term)]
        distinct = {frozenset(term): term for term in [*others, *bases.values()]}
        terms = sorted(distinct.values(), key=len)
        data = self.data
        factors = Factors.of(data, option, terms, self.grid)
        factors.check(data.X, self.lenient)
        # Differences remove what is constant within a unit.
        coder = factors.coder(data, lambda: [self.grid.unit])
        columns = {frozenset(t): c for t, c in coder.columns(terms, True).items()}
        learnt = {"transforms": factors.learnt["transforms"]} | coder.learning()
        learnt["events"] = data.learnt.get("events", {}) | coder.events
        factors, places = replace(factors, learnt=learnt), {}
        X = data.X
        for base in dict.fromkeys(bases.values()):
            keys = [(frozenset(base), name) for name, _ in columns[frozenset(base)]]
            if not all(key in self._made for key in keys):
                X, [found] = factors.adding(X, [(base, columns[frozenset(base)])])
                self._made |= dict(zip(keys, found, strict=True))
                self.reads |= {j: formula.reads([base]) for j in found}
                if any(
                    f.lagged and len(f.reads) == 1 and not f.reads[0][1] for f in base
                ):
                    self.windows.update(found)
            places[base] = [self._made[key] for key in keys]
        self.data = learning(replace(data, X=X), **learnt)
        return {t: [Term(j, parts[t][1]) for j in places[bases[t]]] for t in wanted}


def ready_made_lags(grid: Grid, terms: list[Term], dependent: Term) -> dict[Term, Term]:
    """Find the regressors that the user made by lagging the outcome or another one."""
    columns = list(dict.fromkeys(term.column for term in [dependent, *terms]))
    values = {j: grid.values(j) for j in columns}

    def equal(A: Array, B: Array) -> bool:
        both = ~np.isnan(A + B)
        size = np.abs(B[both]).max(initial=0)
        return bool(np.allclose(A[both], B[both], 0, SINGLE * size))

    def is_lag(A: Array, B: Array, lag: int) -> bool:
        if not equal(A[:, :8], shifted(B[:, :8], lag)):
            return False
        # Dummies of periods or events follow one another too, but each has one period.
        shared = np.ma.masked_invalid(A + 0 * (B := shifted(B, lag)))
        varies = np.ma.ptp(shared, axis=1).any() and np.ma.ptp(shared, axis=0).any()
        return bool(varies and (shared != 0).sum(axis=0).max() > 1 and equal(A, B))

    lags = range(min(grid.shape[0] - 1, MOST_LAGS + 1))
    source: dict[int, Term] = {}
    for place, j in enumerate(columns[1:], 1):
        # Of two equal columns, the first stands for both.
        pairs = (
            Term(i, k) for k in lags for i in columns[: None if k else place] if i != j
        )
        found = next((t for t in pairs if is_lag(values[j], values[t[0]], t.lag)), None)
        source |= {} if found is None else {j: found}

    def origin(term: Term, seen: frozenset[int] = frozenset()) -> Term:
        if term.column not in source or term.column in seen:
            return term
        column, lag = source[term.column]
        return origin(Term(column, lag + term.lag), seen | {term.column})

    return {term: origin(term) for term in terms}
