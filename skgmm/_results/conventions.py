"""Every choice behind a fit's numbers, in words."""

from skgmm._core.engine import Estimate
from skgmm._core.simulated import SampleDifferences, SimulatedModel

FIRST_WEIGHTS = {
    "instruments": "(Z'Z/n)^-1",
    "identity": "the identity",
    "given": "as given",
    "diagonal": "the inverse variances of the data moments",
    "percent": "percent errors",
    "estimated": "not needed, since S does not depend on the parameters",
}
VARIANCES = {
    "sandwich": "sandwich, with the last weight and S at the estimate",
    "efficient": "efficient, (D'S^-1 D)^-1 / n with S at the estimate",
    "last-weight": "last-weight, (D'WD)^-1 / n",
    "misspecification-robust": "misspecification-robust",
}


def _inference(result: Estimate) -> str:
    kind = result.problem.settings.inference
    if result.df is None:
        return "asymptotic (normal), no small-sample factor"
    if kind == "dof":
        factor = (
            "(n-1)/(n-k) G/(G-1)" if result.problem.model.rows.clusters else "n/(n-k)"
        )
        return f"dof, variance times {factor}, t({result.df:.5g})"
    return f"finite-sample, allowing for the estimated weight and S, t({result.df:.5g})"


def _simulation(model: SimulatedModel) -> str:
    draws = model.simulations.draws
    reduction = draws.shocks.reduction if draws.shocks else None
    noise = "in the row-wise differences"
    if isinstance(model, SampleDifferences):
        factor = 1 + model.rows.n / model.n_simulated
        noise = (
            f"as S times {factor:.4g}"
            if model.plain_draws
            else "as measured across draws"
        )
    elif model.simulated_covariance:
        noise = "from a second set of draws"
    return f"{len(draws)} {reduction or 'independent'} draws; noise included {noise}"


def conventions(result: Estimate) -> dict[str, str]:
    problem, path = result.problem, result.path
    model, settings, rows = problem.model, problem.settings, problem.model.rows
    size = str(rows.n)
    if rows.weights is not None:
        size += f", with {'frequency' if rows.scale is None else 'sampling'} weights"
    counts = f"{model.width} moments for {result.line.rank} free parameters"
    first = FIRST_WEIGHTS[path.steps[0].weight.kind]
    words = {
        "Observations": f"{size}; {counts}",
        **problem.remarks,
        "Weighting": f"{settings.weighting}; first weight {first}",
        "Covariance": settings.rule.describe(rows, result.spread),
    }
    if settings.weight_rule is not settings.rule and result.weight.spread is not None:
        words["Weight covariance"] = settings.weight_rule.describe(
            rows, result.weight.spread
        )
    if isinstance(model, SimulatedModel):
        words["Simulation"] = _simulation(model)
    if problem.space.restriction is not None:
        words["Restrictions"] = (
            f"{len(result.params) - len(result.line.chart.free)} imposed"
        )
    if model.rough:
        words["Jacobian"] = "by wide differences, since the moments are a step function"
    words |= {"Variance": VARIANCES[settings.variance], "Inference": _inference(result)}
    if not (path.converged and model.linear):
        words["Converged"] = "yes" if path.converged else "NO"
    return words
