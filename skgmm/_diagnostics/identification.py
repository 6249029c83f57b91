"""Parameters that the moments do not pin down: at all, or to one inner point."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from skgmm._callables.parameter_names import ParameterNames
from skgmm._diagnostics.checked_fit import Fit
from skgmm._gmm.protocols import Linear
from skgmm._utils.linalg import finite, matrix_root, whiten
from skgmm._utils.validation import describe_point, listing
from skgmm.exceptions import (
    BoundaryWarning,
    GMMWarning,
    IdentificationWarning,
    MultipleOptimaWarning,
)

# An estimate within this many standard errors of a bound lies on it.
ON_BOUND = 1e-3
# A costly search finds the edge of an undefined region only to so many.
NEAR = 0.5


def unidentified(fit: Fit) -> Iterator[GMMWarning]:
    model, names = fit.problem.model, fit.problem.space.names
    for dropped, partners in fit.sensitivity.relations.items():
        name, others = names[dropped], listing(names[j] for j in partners)
        if not (fit.history.g.linear and isinstance(model, Linear)):
            cause = (
                f"is not identified apart from {others}: the Jacobian is rank "
                "deficient, and none of them has a standard error"
                if partners
                else "is not identified: the moments do not depend on it at the "
                "estimate, beyond any simulation noise, so it has no standard error"
            )
            remedy = "Fix it with `restrictions`, or add moments."
            message = f"The parameter {name!r} {cause}. {remedy}"
        elif model.are_intercepts(partners):
            cause = (
                f"constant, like {others}" if partners else model.why_constant(dropped)
            )
            message = (
                f"The coefficient of {name!r} is not identified: the column is "
                f"{cause}. It is set to zero, with no standard error. Drop the column."
            )
        else:
            message = (
                f"The column {name!r} is collinear with {others}, given the "
                "instruments and any absorbed effects, so their coefficients are not "
                "identified and have no "
                f"standard errors; that of {name!r} is set to zero. Drop one of "
                "these columns, or add instruments."
            )
        yield IdentificationWarning(message)


def without_variance(fit: Fit) -> Iterator[GMMWarning]:
    """Name the standard errors that are NaN for a reason that no other check gives."""
    if not fit.variance.withheld:
        return
    lost = np.isnan(fit.std_errors)
    lost[fit.variance.vanished] = False
    told = fit.sensitivity.relations or fit.whitener.indefinite or fit.variance.notes
    if lost.any() and not told:
        yield IdentificationWarning(
            f"The variance of {listing(np.array(fit.problem.space.names)[lost])} is "
            "lost to rounding, so there is no standard error: at the estimate some "
            "moments hardly move, or hardly vary. Check that the data can determine it."
        )


def on_bounds(fit: Fit) -> Iterator[GMMWarning]:
    if fit.history.g.linear:
        return
    space, params, errors = fit.problem.space, fit.params, fit.std_errors
    # Some optimisers keep strictly inside the bounds.
    room = np.minimum(params - space.lower, space.upper - params)
    edges = np.flatnonzero(
        room <= ON_BOUND * np.minimum(finite(errors), space.upper - space.lower)
    )
    edges = np.intersect1d(edges, space.varying) if len(edges) else edges
    if len(edges):
        where = describe_point([space.names[j] for j in edges], params[edges])
        yield BoundaryWarning(
            f"The estimate lies on a bound, at {where}, where standard errors and "
            "tests do not hold. Widen `bounds`, or fix the value with `restrictions`."
        )
    if isinstance(given := space.names, ParameterNames) and space.margins is not None:
        moves = ON_BOUND * matrix_root(finite(fit.covariance))
        near = (given.broken(params + move) for move in np.vstack([moves, -moves]))
        for key in dict.fromkeys(chain.from_iterable(near)):
            if edge := given.blocks[key]._edge:
                yield BoundaryWarning(
                    f"The estimate of {key!r} lies on a bound, where standard errors "
                    f"and tests do not hold: {edge}, or check the model."
                )


def beside_undefined(fit: Fit) -> Iterator[GMMWarning]:
    """Warn if the model was found undefined well within the sampling error."""
    space, tried = fit.problem.space, fit.history.g.costly
    if tried is None or not (fit.std_errors > 0).any():
        return
    points = (np.frombuffer(k) for k, v in tried.values.items() if np.isnan(v).any())
    inside = (space.admit(point) for point in points)
    moves = [point - fit.params for point in inside if point is not None]
    ruler, fixed = whiten(finite(fit.covariance)).matrix, ~(fit.std_errors > 0)
    near = [m for m in moves if np.linalg.norm(ruler @ m) < NEAR and not m[fixed].any()]
    if near:
        where = describe_point(space.names, fit.params + near[-1])
        yield BoundaryWarning(
            f"The estimate lies at the edge of where the model is defined: it is not "
            f"at {where}. A better fit may lie beyond, and standard errors and tests "
            "do not hold here. Check why the model fails there, such as a solver's "
            "limit on iterations."
        )


def rival_optima(fit: Fit) -> Iterator[GMMWarning]:
    problem, history = fit.problem, fit.history
    rivals = [optimum.solution for optimum in history.optima if optimum.competes]
    asked = problem.settings.optimizer.n_starts
    made = sum(optimum.n_starts for optimum in history.optima)
    if made < asked and len(fit.sensitivity.free.columns) and not history.g.linear:
        yield MultipleOptimaWarning(
            f"Only {made} of the {asked} starts were searched from: at the other "
            "points tried the model is undefined, or `max_evaluations` ran out. A "
            "better optimum may have been missed. Narrow `bounds` to where the model "
            "is defined, or give `start` a structure from skgmm.parameters."
        )
    if rivals:
        best = history.optima[0].solution
        yield MultipleOptimaWarning(
            f"Other local optima ({len(rivals)}) fit about as well as the estimate, "
            f"whose objective is {best.value:.6g}: the next is {rivals[0].value:.6g}, "
            f"at {describe_point(problem.space.names, rivals[0].params)}. Standard "
            "errors describe one optimum only. See `optima_`; add moments or `bounds`."
        )
