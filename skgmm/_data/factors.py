"""The factors of some terms on a data set, and what is doubtful about them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skgmm._data.coding import Coder, Named, levels_of
from skgmm._data.columns import Columns, is_number
from skgmm._data.dataset import MISSING, Dataset, take, without
from skgmm._data.evaluation import Evaluator
from skgmm._data.expression import Factor
from skgmm._data.formula import Term, factors_of, variables
from skgmm._data.grid import Grid
from skgmm._data.interactions import titled
from skgmm._data.labels import match_levels
from skgmm._data.neighbours import Neighbours
from skgmm._data.series import is_categorical, is_single
from skgmm._data.time import read_rows
from skgmm._data.values import NO_DATA, UNDEFINED, Categorical, Value
from skgmm._utils.linalg import Array
from skgmm._utils.record import record
from skgmm._utils.validation import listing
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import DataWarning

# Text with no more distinct whole numbers than this is likely to hold codes.
FEW_CODES = 10


def _reads_as_number(label: Any) -> bool:
    """Tell whether a label is a number, be it as 5%, $5, (5), or 1 000,5."""
    bare = re.sub(r"[\s,.'%$€£¥()\u2212]", "", str(label))
    return is_number(label) or bare.lstrip("+-").isdecimal()


def note_numbers_as_text(X: Columns, factor: Factor, values: Any) -> None:
    """Warn of a column that becomes dummies since some of its numbers are text."""
    if not is_categorical(values):
        return
    levels = list(values.cat.categories)
    texts = [label for label in levels if isinstance(label, str)]
    numbers = [label for label in levels if _reads_as_number(label)] if texts else []
    decimals = [v for v in numbers if re.fullmatch(r"-?\d*[.,]\d+", str(v))]
    many = len(numbers) > FEW_CODES or len(decimals) > 2
    if many and 2 * len(numbers) > len(levels):
        example = next((v for v in texts if v not in numbers), texts[0])
        X.notes.add(
            DataWarning,
            f"The column {factor.name!r} holds numbers as text, or among text such as "
            f"{example!r}, so `formula` makes {len(levels)} categories of it. Convert "
            "it, or write C(...) around it if they are codes.",
        )


def with_history(data: Dataset) -> Dataset:
    """Return the rows that lags may come from. These need no cluster and no weight."""
    whole = data.unfiltered
    if whole is None or data.time is None:
        return data
    labels = [j for j in (data.entity, data.time) if j is not None]
    whole = without(whole, whole.X.missing(labels), MISSING)
    time = titled(whole.X, "time", data.time)
    order, rows = read_rows(whole.X.length, [], time, {}, Diagnostics())
    whole = replace(whole, rows=rows, learnt=data.learnt)
    return whole if order is None else take(whole, order, rows)


@record
class Factors:
    """Each factor's values in the rows of a data set. `learnt` is for new data."""

    option: str
    values: dict[Factor, Value]
    learnt: dict[str, Any]
    # The terms whose value in one row depends on all others.
    relative: list[str]
    grid: Grid | None
    # The columns that were read, and once had single precision.
    single: frozenset[str]

    @classmethod
    def of(
        cls, data: Dataset, option: str, terms: Iterable[Term], grid: Grid | None = None
    ) -> "Factors":
        neighbours = Neighbours(data, grid)
        evaluate = Evaluator(neighbours, option)
        values = {factor: evaluate(factor) for factor in factors_of(terms)}
        learnt, grid = {"transforms": evaluate.learnt}, neighbours.used_grid
        learnt |= {} if grid is None else {"places": grid.places}
        computed = [
            (f,) for term in terms for f in term if f.column is None or term[1:]
        ]
        single = [n for n in variables(computed) if is_single(evaluate.column(n).data)]
        return cls(option, values, learnt, evaluate.relative, grid, frozenset(single))

    def take(self, rows: Array) -> "Factors":
        values = {f: value.take(rows) for f, value in self.values.items()}
        return replace(self, values=values)

    def cause(self, length: int) -> Array:
        """Return why each row lacks a factor, or 0."""
        causes = [value.cause for value in self.values.values()]
        return np.maximum.reduce([np.zeros(length, np.int8), *causes])

    def _labels(self) -> Iterator[tuple[str, Array, list[Any], Array]]:
        """Yield each categorical factor's name, rows with a value, levels and codes."""
        for factor, (data, cause, _) in self.values.items():
            values = data.values if isinstance(data, Categorical) else data
            rows = np.flatnonzero(cause == 0)
            if len(rows) and (values is not data or is_categorical(data)):
                yield factor.name, rows, *levels_of(factor.name, values.iloc[rows])

    def levels(self) -> dict[str, list[Any]]:
        return {name: levels for name, _, levels, _ in self._labels()}

    def with_levels(self, levels: dict[str, list[Any]], length: int) -> Array:
        """Tell which rows have any of these levels."""
        found = np.zeros(length, bool)
        for name, rows, own, codes in self._labels() if levels else ():
            found[rows] |= (match_levels(own, levels.get(name, [])) >= 0)[codes]
        return found

    def _having(self, cause: int) -> list[Factor]:
        return [f for f, value in self.values.items() if np.any(value.cause == cause)]

    def check(self, X: Columns, drop: bool, rows: Array | bool = True) -> None:
        """Refuse missing values, unless they are dropped. A lag may be absent."""
        cause = self.cause(X.length) * rows
        if not drop and (count := np.count_nonzero(cause == NO_DATA)):
            names = [name for f in self._having(NO_DATA) for name, _ in f.reads]
            found = X.locate(self.option, [*dict.fromkeys(names)])
            faulty = [X.names[j] for j in found if X.missing([j]).any()]
            raise ValueError(
                f"`{self.option}` has missing values (NaN) in {count} rows, from "
                f'{listing(faulty or names)}. Fill them, or set missing="drop".'
            )
        if count := np.count_nonzero(cause == UNDEFINED):
            terms = listing(factor.name for factor in self._having(UNDEFINED))
            text = (
                f"In `{self.option}`, {terms} is undefined (NaN) in {count} rows that "
                "have their data, as the log of a negative number is."
            )
            if not drop:
                raise ValueError(f'{text} Correct them, or set missing="drop".')
            X.notes.add(DataWarning, f"{text} They are left out.")

    def coder(self, data: Dataset, effects: Any = list) -> Coder:
        values = {factor: value.data for factor, value in self.values.items()}
        lacking = {factor: v.cause > 0 for factor, v in self.values.items()}
        given = data.learnt, data.training, data.X.notes, effects
        return Coder(self.option, values, lacking, *given)

    def adding(
        self, X: Columns, made: Sequence[tuple[Term, Named]]
    ) -> tuple[Columns, list[list[int]]]:
        """Add the terms' columns to X, and return the positions of each term's."""
        plain = {term: self._plain_column(X, term) for term, _ in made}
        computed = {name for t, found in made if plain[t] is None for name, _ in found}
        new: dict[str, tuple[Term, Array]] = {}
        places: list[list[Any]] = []
        for term, columns in made:
            if plain[term] is not None and columns[0][0] not in computed:
                places.append([plain[term]])
                continue
            # A column that has the name of a term keeps its backticks.
            quoted = [(f"`{columns[0][0]}`", columns[0][1])] if columns else []
            for name, values in columns if plain[term] is None else quoted:
                first, known = new.setdefault(name, (term, values))
                if first != term and not np.array_equal(known, values, equal_nan=True):
                    raise ValueError(
                        f"Two terms of `{self.option}` make a column named {name!r}. "
                        "Rename the column of X whose name looks like a term."
                    )
            places.append([n for n, _ in (columns if plain[term] is None else quoted)])
        if not new:
            return X, places
        place = {name: j for j, name in enumerate(new, len(X.names))}
        block = np.array([values for _, values in new.values()]).reshape(-1, X.length)
        X = X.adding(list(new), block.T)
        X.rounded |= {
            place[name]
            for name, (term, _) in new.items()
            if self.single & {*variables([term])}
        }
        return X, [[place.get(key, key) for key in keys] for keys in places]

    def _plain_column(self, X: Columns, term: Term) -> int | None:
        """Return the place of a term that is one of X's columns of numbers."""
        if len(term) > 1 or (name := term[0].column) is None:
            return None
        value = self.values[term[0]].data
        numbers = not isinstance(value, Categorical) and value.dtype.kind in "fiub"
        coded = name in self.learnt.get("categories", ())
        return X.names.index(name) if numbers and not coded else None
