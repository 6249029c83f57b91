"""The sets of moments that a search tries."""

from collections.abc import Callable, Mapping
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from scipy import linalg

from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import own_instruments
from skgmm._utils.linalg import Array, column_norms, positive, root_diagonal
from skgmm._utils.validation import as_list, choose, listing, locate
from skgmm._utils.warnings import Diagnostics
from skgmm.exceptions import IdentificationWarning
from skgmm.model_selection._linearised import Linearised

# A set's positions among all moments, and its score in each sample or fold.
Positions = tuple[int, ...]
Scorer = Callable[[Positions], Array]
# "forward" tries so many smallest sets at most, and so many additions without gain.
FIRST_SETS, PATIENCE = 200, 3


def read_candidates(given: Any, prefix: str) -> tuple[str, list[Any] | None]:
    """Return the option that is searched, and its values; None for "forward"."""
    if isinstance(given, str):
        choose("candidates", given, ["forward"], "a list of lists or a dict")
        return "moments", None
    option = "moments"
    if isinstance(given, Mapping) and len(given) == 1:
        ((key, given),) = given.items()
        option = str(key).removeprefix(prefix)
    listed = hasattr(given, "__len__") and not isinstance(given, Mapping | str)
    known = option in ("moments", "instruments")
    if not (
        known and listed and len(given) and all(c is None or as_list(c) for c in given)
    ):
        raise ValueError(
            "`candidates` must be 'forward', a list of non-empty moment lists, or "
            '{"instruments": a list of non-empty column lists}.'
        )
    return option, list(given)


def all_instruments(estimator: Any, candidates: list[Any]) -> list[Any]:
    options = estimator.get_params(deep=False)
    decided = any(options.get(name) is not None for name in ("formula", "moments"))
    if decided or "instruments" not in options:
        raise ValueError(
            "`candidates` for `instruments` need an estimator that takes that option, "
            "and has no `formula` or `moments`. List its moments instead, as "
            "`moment_names_` has them."
        )
    if any(c is None or isinstance(c, Mapping) or callable(c) for c in candidates):
        raise ValueError(
            "Each of the `candidates` for `instruments` must list columns. For other "
            "forms, use GridSearchCV with skgmm.metrics.precision_scorer."
        )
    return list(dict.fromkeys(key for c in candidates for key in as_list(c)))


def _own_instruments(problem: Problem) -> list[int]:
    """Return the moments of a linear model's exogenous regressors."""
    names = problem.full.basis.names
    return sorted(map(names.index, own_instruments(problem.model)))


def of_moments(
    problem: Problem, candidates: list[Any], notes: Diagnostics
) -> list[Positions]:
    names = problem.full.basis.names
    sets = [
        range(len(names)) if c is None else locate("candidates", c, names, "moment")
        for c in candidates
    ]
    own = set(_own_instruments(problem))
    named = all(isinstance(key, str) for c in candidates for key in as_list(c))
    if named and own and not any(own.intersection(s) for s in sets):
        notes.add(
            IdentificationWarning,
            f"The `candidates` are moments, and none of them has "
            f"{listing(names[i] for i in sorted(own))}. To choose among excluded "
            'instruments, pass {"instruments": candidates}.',
        )
    return [tuple(sorted(s)) for s in sets]


def of_instruments(whole: Problem, part: Problem, candidate: Any) -> Positions:
    """Return the moments of a model with fewer instruments, among those of all."""
    if part.space.names != whole.space.names:
        extra = [name for name in part.space.names if name not in whole.space.names]
        raise ValueError(
            f"With the instruments {listing(as_list(candidate))}, the columns "
            f"{listing(extra)} become regressors, so the `candidates` are different "
            "models. List the controls in `exogenous`, or set exogenous=[]."
        )
    roles = [p.data.learnt.get("roles", {}) for p in (whole, part) if p.data]
    if roles and roles[0].get("controls") != roles[-1].get("controls"):
        raise ValueError(
            f"With the instruments {listing(as_list(candidate))}, the others become "
            "controls, so the `candidates` are different models. List the `controls`."
        )
    names = whole.full.basis.names
    return tuple(sorted(locate("candidates", part.model.basis.names, names, "moment")))


def best_set(sets: list[Positions], score: Scorer) -> Positions:
    return max(sets, key=lambda s: np.nan_to_num(score(s).mean(), nan=-np.inf))


def _smallest_sets(data: Linearised) -> list[Positions]:
    """Return the sets with a moment for each parameter, or the most promising one."""
    problem, to_raw = data.problem, data.problem.full.basis.to_raw
    # Exogenous regressors are their own instruments in every set.
    own, pool = _own_instruments(problem), problem.model.basis.positions.tolist()
    others = [i for i in pool if i not in own]
    needed = max(data.tangent.shape[1] - len(own), int(not own))
    if comb(len(others), needed) <= FIRST_SETS:
        return [tuple(sorted([*own, *more])) for more in combinations(others, needed)]
    A = (
        to_raw
        @ data.D[0]
        / positive(root_diagonal(to_raw @ data.S[0] @ to_raw.T))[:, None]
    )
    A = A / positive(column_norms(A))
    left = A[others] @ linalg.null_space(A[own]) if own else A[others]
    order = linalg.qr(left.T, mode="r", pivoting=True)[1]
    return [tuple(sorted([*own, *(others[i] for i in order[:needed])]))]


def forward(data: Linearised, score: Scorer) -> list[Positions]:
    """Add the best moment in turn, and return every set that was tried."""
    pool = tuple(data.problem.model.basis.positions.tolist())
    tried = _smallest_sets(data)
    chosen = best_set(tried, score) if tried else pool
    while len(chosen) < min(
        len(pool), len(best_set(tried or [pool], score)) + PATIENCE
    ):
        wider = [tuple(sorted([*chosen, i])) for i in pool if i not in chosen]
        chosen, tried = best_set(wider, score), tried + wider
    return tried if pool in tried else [*tried, pool]
