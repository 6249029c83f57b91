"""The effects that `absorb` names, and their labels and slope variables in X."""

from typing import Any

import numpy as np

from skgmm._data.columns import Columns
from skgmm._data.dataset import Dataset, learning
from skgmm._data.interactions import find_effects, named_columns, read_cells
from skgmm._data.labels import plain_labels
from skgmm._data.level_basis import Regressors
from skgmm._data.syntax import Effect
from skgmm._utils.linalg import Array


def learnt_effects(learnt: dict[str, Any]) -> dict[str, Effect]:
    """Return the effects of a fit by their names."""
    slopes, alone = learnt.get("slopes", {}), learnt.get("slopes_alone", ())
    return {
        name: Effect(tuple(labels), tuple(slopes.get(name, ())), name not in alone)
        for name, labels in learnt.get("absorb", {}).items()
    }


def learning_effects(data: Dataset, absorb: Any) -> Dataset:
    """Record some more effects. Those with the same labels become one."""
    merged: dict[frozenset[str], Effect] = {}
    known = learnt_effects(data.learnt).values()
    for new in [*known, *find_effects(data.X, "absorb", absorb)]:
        old = merged.get(key := frozenset(new.labels), new)
        slopes = tuple(dict.fromkeys(old.slopes + new.slopes))
        merged[key] = Effect(old.labels, slopes, old.constant or new.constant)
    taken = [e.labels[0] for e in merged.values() if len(e.labels) == 1]
    effects = {}
    for effect in merged.values():
        name = "^".join(effect.labels)
        if len(effect.labels) > 1:
            quoted = "^".join(f"`{label}`" for label in effect.labels)
            taken.append(name := _unlike(quoted if name in taken else name, taken))
        effects[name] = effect
    values: dict[str, Any] = {"absorb": {n: [*e.labels] for n, e in effects.items()}}
    if slopes_of := {n: [*e.slopes] for n, e in effects.items() if e.slopes}:
        alone = [name for name, effect in effects.items() if not effect.constant]
        values |= {"slopes": slopes_of, "slopes_alone": alone}
    return learning(data, **values) if effects else data


def _unlike(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def effect_columns(X: Columns, learnt: dict[str, Any]) -> dict[int, str]:
    """Return the columns that the effects read, with their roles."""
    effects = learnt_effects(learnt).values()
    labels = named_columns(X, "absorb", (n for e in effects for n in e.labels))
    slopes = named_columns(X, "absorb", (n for e in effects for n in e.slopes))
    return dict.fromkeys(slopes, "slope") | dict.fromkeys(labels, "absorb")


def term_names(effects: dict[str, Effect]) -> list[list[str]]:
    """Name each effect's constants and slopes, as "firm" and "firm[[year]]"."""
    taken, found = [*effects], []
    for name, effect in effects.items():
        found.append([name] * effect.constant)
        for slope in effect.slopes:
            taken.append(_unlike(f"{name}[[{slope}]]", taken))
            found[-1].append(taken[-1])
    return found


def read_effect(X: Columns, effect: Effect) -> tuple[list[Any], Array]:
    """Return an effect's levels, and each row's place among them."""
    cells, parts = read_cells(X, "absorb", named_columns(X, "absorb", effect.labels))
    if len(parts) == 1:
        return plain_labels(parts[0][0]), cells
    some = np.unique(cells, return_index=True)[1]
    labels = [plain_labels(distinct[codes[some]]) for distinct, codes in parts]
    return list(zip(*labels, strict=True)), cells


def read_regressors(X: Columns, effect: Effect) -> Regressors:
    """Return the values of an effect's slope variables."""
    slopes = []
    for j in named_columns(X, "absorb", effect.slopes):
        title = f"The slope variable {X.names[j]!r} of an absorbed effect"
        try:
            slopes.append(np.asarray(X.numeric(j), dtype=float))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{title} must hold numbers. Convert it, such as a date to a count of "
                "days. For a level in each pair of labels, join the two columns by ^."
            ) from error
        if count := np.count_nonzero(~np.isfinite(slopes[-1])):
            drop = ', or set missing="drop"' * bool(np.isnan(slopes[-1]).any())
            raise ValueError(
                f"{title} is missing (NaN) or infinite in {count} rows. Fill or remove "
                f"them{drop}."
            )
    return Regressors(tuple(slopes), effect.constant)
