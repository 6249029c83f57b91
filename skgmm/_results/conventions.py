"""Every choice behind a fit's numbers, in words."""

from collections import Counter

import numpy as np

from skgmm._callables.parameter_names import ParameterNames
from skgmm._data.dataset import MISSING
from skgmm._gmm.protocols import Simulated
from skgmm._results.fit import Fit
from skgmm._utils.validation import listing
from skgmm.exceptions import BoundaryWarning

FIRST_WEIGHTS = {
    "instruments": "(Z'Z/n)^-1",
    "identity": "the identity",
    "given": "as given",
    "diagonal": "the inverse variances of the data moments",
    "variances": "the moments' inverse variances, at the estimate that they give",
    "information": "the inverse information",
    "percent": "percent errors",
    "least squares": "the identity",
    "returns": "the inverse second moments of the returns",
    "two-pass": "the inverse of S at the two-pass estimate",
    "panel, auto": "(Z'HZ/n)^-1, with H that of white noise",
    "panel, block-diagonal": "(Z'HZ/n)^-1, with a block-diagonal H",
    "panel, identity": "(Z'Z/n)^-1",
    "estimated": "not needed, since S does not depend on the parameters",
}
WEIGHTINGS = {"el": "empirical likelihood", "et": "exponential tilting"}


def _weighting(fit: Fit) -> str:
    settings, history, name = fit.problem.settings, fit.history, "k-class"
    if history.k_class is None:
        name = WEIGHTINGS.get(settings.weighting, settings.weighting)
        return f"{name}; first weight {FIRST_WEIGHTS[history.steps[0].weight.kind]}"
    if isinstance(settings.k_class, str):
        name = f"Fuller({settings.fuller:g})" if settings.fuller else "LIML"
    return f"{name}, kappa = {history.k_class.kappa:.7g}"


def _jacobian(fit: Fit) -> dict[str, str]:
    g, basis = fit.history.g, fit.problem.model.basis
    if g.nonsmooth and not g.mixed:
        # On a bound, a smooth function's slope may be zero or infinite.
        bound = any(isinstance(note, BoundaryWarning) for note in fit.notes)
        cause = "the moments are a step function"
        if bound or fit.sensitivity.relations:
            cause = "small steps do not show the moments' slope"
        return {"Jacobian": f"by wide differences, since {cause}"}
    if g.nonsmooth and g.plateau is not None:
        flat = listing(np.array(fit.problem.space.names)[g.plateau.saturated])
        return {"Jacobian": f"by wide differences in {flat}, whose effect has died out"}
    jumps = np.abs(basis.to_raw) @ g.jumps(fit.params).any(axis=1) > 0
    names = listing(np.array(basis.names)[jumps])
    return {"Jacobian": f"by wide differences where {names} jump"} if names else {}


def conventions(fit: Fit, curvature: str) -> dict[str, str]:
    problem, history = fit.problem, fit.history
    model, settings, rows = problem.model, problem.settings, problem.model.rows
    size = str(model.n_observations or "not given")
    if rows.weights is not None:
        size += f", with {'frequency' if rows.scale is None else 'sampling'} weights"
    if (data := problem.data) is not None and (data.dropped or data.usable is not None):
        dropped = Counter(data.dropped)
        dropped[MISSING] += 0 if data.usable is None else int((~data.usable).sum())
        if reasons := [f"{count} {why}" for why, count in dropped.items() if count]:
            size += f" (rows dropped: {', '.join(reasons)})"
    width = len(model.basis.names) if model.compressed else model.width
    counts = f"{width} moments for {fit.sensitivity.rank} free parameters"
    y = None if data is None else data.y
    named = y is not None and y.labelled and y.width == 1
    words = ({"Dependent variable": y.names[0]} if y and named else {}) | {
        "Observations": f"{size}; {counts}",
        **({} if data is None else data.conventions),
        **problem.full.conventions(),
        "Weighting": _weighting(fit),
        "Covariance": settings.covariance.describe(rows, fit.long_run),
    }
    if (
        settings.weight_covariance is not settings.covariance
        and fit.weight.long_run is not None
    ):
        words["Weight covariance"] = settings.weight_covariance.describe(
            rows, fit.weight.long_run
        )
    if isinstance(model, Simulated) and (draws := model.describe_draws()):
        words["Simulation"] = draws
    calibrated = [] if model.calibration is None else model.calibration.names
    if calibrated:
        words["Calibrated"] = f"{listing(calibrated)}; their noise is included"
    if problem.space.restriction is not None:
        count = len(fit.params) - len(fit.sensitivity.free.columns) - len(calibrated)
        if isinstance(given := problem.space.names, ParameterNames):
            count -= sum(block._shares for block in given.blocks.values())
        words |= {"Restrictions": f"{count} imposed"} if count else {}
    words |= {} if history.g.linear else _jacobian(fit)
    words |= fit.variance.conventions()
    if curvature:
        words["Curvature"] = curvature
    if not (fit.converged and history.g.linear):
        words["Converged"] = "yes" if fit.converged else "NO"
    return words
