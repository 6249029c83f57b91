"""Which columns and lags take which role in a dynamic panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from skgmm._panel.role_terms import Term, Terms
from skgmm._utils.validation import check_flag, choose, is_integer

ROLES = ("exogenous", "endogenous", "predetermined", "instruments")
FIRST_WEIGHTS = ["auto", "block-diagonal", "identity", "diagonal"]
# The held-out score looks this many lags deep, whatever the fit uses.
SCORED_LAGS = 3

Lags = dict[int, tuple[int, int | None]]


@dataclass(frozen=True)
class PanelOptions:
    """DynamicPanelGMM's own options, checked. `roles` holds each one's columns."""

    dependent: Any
    roles: Mapping[str, Any]
    gmm_instruments: Any
    # The fields of `PanelRoles` that need no data.
    design: Mapping[str, Any]


def read_design(
    transform: Any,
    system: Any,
    fit_intercept: Any,
    split_instruments: Any,
    collapse: Any,
    time_effects: Any,
    initial_weight: Any,
) -> dict[str, Any]:
    if both := isinstance(time_effects, str):
        choose("time_effects", time_effects, ["both"], "True or False")
    weight = initial_weight if isinstance(initial_weight, str) else "auto"
    weight = choose("initial_weight", weight, FIRST_WEIGHTS, "an array")
    transform = choose("transform", transform, ["difference", "orthogonal"])
    system = check_flag("system", system)
    constant = check_flag("fit_intercept", fit_intercept) and system
    time_effects = both or check_flag("time_effects", time_effects)
    if system and time_effects and not constant:
        raise ValueError(
            "In a system the constant is the first period's effect, so `time_effects` "
            "needs it. Set fit_intercept=True."
        )
    return {
        "orthogonal": transform == "orthogonal",
        "system": system,
        "constant": constant,
        "split": check_flag("split_instruments", split_instruments) and system,
        "collapse": check_flag("collapse", collapse),
        "time_effects": time_effects,
        "dummies_in_both": both,
        "first_weight": "auto" if weight == "diagonal" else weight,
    }


@dataclass(frozen=True)
class PanelRoles:
    """`lags` gives each column the first and last of its lags that are instruments."""

    dependent: Term
    exogenous: list[Term]
    endogenous: list[Term]
    predetermined: list[Term]
    instruments: list[Term]
    lags: Lags
    orthogonal: bool = False
    system: bool = False
    constant: bool = False
    # Whether a column that instruments itself is an instrument for each equation.
    split: bool = False
    collapse: bool = False
    time_effects: bool = False
    # Whether a system instruments its time dummies in the transformed equation too.
    dummies_in_both: bool = False
    first_weight: str = "auto"

    @property
    def regressors(self) -> list[Term]:
        return self.exogenous + self.endogenous + self.predetermined

    @property
    def columns(self) -> list[int]:
        terms = [self.dependent, *self.regressors, *self.instruments]
        return list(dict.fromkeys([*(term.column for term in terms), *self.lags]))

    def valid_lags(self) -> Lags:
        """Return all lags that the roles make valid."""
        first = {term.column: 2 for term in [self.dependent, *self.endogenous]}
        for column, lag in sorted(self.predetermined):
            first.setdefault(column, 1 + lag)
        return {column: (lag, None) for column, lag in first.items()}

    def for_score(self) -> "PanelRoles":
        """Return moments that depend on the regressors' roles alone."""
        lags: Lags = {
            j: (first, first + SCORED_LAGS - 1)
            for j, (first, _) in self.valid_lags().items()
        }
        terms = {role: getattr(self, role) for role in ROLES}
        return PanelRoles(
            self.dependent,
            **terms,
            lags=lags,
            collapse=True,
            time_effects=self.time_effects,
        )


def _read_lags(reader: Terms, given: Any, dependent: Term) -> Lags:
    example = "such as {'y': (2, 4), 'w': (2, None)}"
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`gmm_instruments` must map columns to their first and last lag, "
            f"{example}; got {given!r}."
        )
    lags: Lags = {}
    for key, limits in given.items():
        first: Any
        pair = isinstance(limits, tuple | list) and len(limits) == 2
        first, last = limits if pair else [None, None]
        if not (is_integer(first) and (last is None or is_integer(last))) or not (
            0 <= first <= (first if last is None else last)
        ):
            raise ValueError(
                f"`gmm_instruments` must give {key!r} a first lag of at least 0 and a "
                f"last one no smaller, or None, {example}; got {limits!r}."
            )
        for column, lag in reader.read("gmm_instruments", [key]):
            X = reader.data.X
            if column in lags:
                raise ValueError(
                    f"`gmm_instruments` lists {X.names[column]!r} twice. Give it one "
                    "range of lags."
                )
            lags[column] = first + lag, last if last is None else last + lag
    if lags.get(dependent.column, (2,))[0] < 2:
        raise ValueError(
            f"`gmm_instruments` must start the dependent variable "
            f"{dependent.name(reader.data.X)!r} at lag 2 or later: nearer lags hold "
            "the error."
        )
    return lags


def _holds_error(reader: Terms, term: Term, dependent: Term) -> bool:
    """Tell whether a term is made of the outcome of this period or the last."""
    outcome = reader.variables(dependent)
    first = min(lag for _, lag in outcome)
    near = {name for name, lag in reader.variables(term) if lag <= first + 1}
    return all(name in near for name, lag in outcome if lag == first)


def _check(reader: Terms, dependent: Term, terms: dict[str, Any]) -> None:
    data, seen = reader.data, {dependent: "dependent"}
    for role, listed in terms.items():
        for term in listed:
            name = term.name(data.X)
            if term in seen:
                raise ValueError(
                    f"{name!r} is in `{seen[term]}` and again in `{role}`. Give it one "
                    "role."
                )
            seen[term] = role
            outside = role in ("exogenous", "instruments")
            if outside and _holds_error(reader, term, dependent):
                raise ValueError(
                    f"{name!r} cannot be in `{role}`: its difference holds the error. "
                    "Put it in `endogenous`."
                )
            if term.column == data.entity:
                raise ValueError(
                    f"`{role}` names the `entity` column {name!r}. Remove it: each "
                    "unit's effect is allowed for already."
                )


def read_panel_roles(
    reader: Terms, options: PanelOptions, dependent: Term
) -> PanelRoles:
    terms: dict[str, Any] = {
        role: reader.read(role, options.roles[role]) for role in ROLES
    }
    own = [term for listed in terms.values() for term in listed]
    if options.roles["endogenous"] is None and dependent._replace(lag=1) not in own:
        terms["endogenous"] = [dependent._replace(lag=1)]
    _check(reader, dependent, terms)
    roles = PanelRoles(dependent, **terms, lags={}, **options.design)
    if not (roles.regressors or roles.time_effects or roles.constant):
        raise ValueError("The model has no regressor. Name some in `endogenous`.")
    if options.gmm_instruments is None:
        return replace(roles, lags=roles.valid_lags())
    return replace(roles, lags=_read_lags(reader, options.gmm_instruments, dependent))
