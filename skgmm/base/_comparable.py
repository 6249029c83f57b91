"""What each score can compare, and the warnings when a search asks for more."""

from collections.abc import Iterator
from typing import Any

from skgmm._diagnostics.kernel_width import longest_bandwidth
from skgmm._gmm.model import MomentModel
from skgmm._utils.validation import listing
from skgmm.covariance._related import RelatedCovariance
from skgmm.exceptions import CovarianceWarning, DataWarning, GMMWarning

# Options that say what is estimated, and what may be assumed of the data.
MODEL = {"exogenous", "fit_intercept", "absorb", "time_effects", "zero_beta", "method"}
MODEL |= {"link", "offset", "treatment", "controls"}
PARAMETERS = {"restrictions", "calibrated", "simulator"}
ASSUMED = {"endogenous", "predetermined", "system", "clusters", "weight_type"}
# Options that say what the moments are, and how they are weighted.
MOMENTS = {
    "instruments",
    "instrument_constant",
    "moment_func",
    "residual_func",
    "expected_moment_func",
    "scored_moments",
    "errors",
}
WEIGHTS = {"weighting", "k_class", "weight_covariance", "initial_weight"}

# The measures of fit, and the estimates that are best by each.
FITS = {"r2": ("R²", "least squares"), "deviance": ("D²", "the quasi-likelihood")}

PRECISION = (
    "Search with scoring=skgmm.metrics.precision_scorer, or set the estimator's "
    'scoring="precision"'
)
BY_THEORY = "It takes the model to be right, so decide that by theory or by a test"


def _varied(estimator: Any) -> set[str]:
    """Return the options that were set on a clone, as a search does for a candidate."""
    return set(vars(estimator).get("_varied", ()))


def _cannot(score: str, options: set[str], remedy: str) -> Iterator[GMMWarning]:
    if options:
        yield DataWarning(
            f"{score} cannot compare fits that differ in {listing(sorted(options))}. "
            f"{remedy}."
        )


def _dependence_notes(estimator: Any) -> Iterator[GMMWarning]:
    """Held-out rows are grouped by the covariance, so they cannot judge it."""
    if isinstance(getattr(estimator, "covariance", None), RelatedCovariance):
        remedy = (
            "A spatial `cutoff` or a survey's design says what may be assumed of the "
            "data, so set it from what you know of them"
        )
        yield from _cannot(
            "A held-out score", _varied(estimator) & {"covariance"}, remedy
        )


def default_notes(estimator: Any, score: str, keep: str) -> Iterator[GMMWarning]:
    if estimator.moments is not None:
        yield DataWarning(
            f"The score is {score}, which chooses `moments` badly. {PRECISION}; "
            f'scoring="{keep}" keeps it without this warning.'
        )


def fit_notes(estimator: Any, serial: bool, scoring: str) -> Iterator[GMMWarning]:
    """Warn of what a measure of fit, "r2" or "deviance", cannot decide."""
    varied = _varied(estimator)
    name, best = FITS[scoring]
    keep = f'{PRECISION}; scoring="{scoring}" keeps {name} without this warning'
    if serial:
        yield DataWarning(
            f"The score is {name}, which cannot choose a bandwidth or a kernel. {keep}."
        )
    yield from default_notes(estimator, name, scoring)
    yield from _dependence_notes(estimator)
    score = f"{name} favours a bias towards {best}, so it"
    yield from _cannot(score, varied & (MOMENTS | WEIGHTS), keep)
    yield from _cannot(score, varied & {"endogenous"}, "Decide that by c_test")


def fold_notes(estimator: Any) -> Iterator[GMMWarning]:
    """Warn of a training fold that is too short, unless its fit has done so."""
    yield from _dependence_notes(estimator)
    n, bandwidth = estimator._state_.n, estimator.bandwidth_ or 0
    tuned = _varied(estimator) & {"bandwidth", "covariance"}
    silent = estimator._state_.inference == "finite-sample"
    if tuned and silent and bandwidth > (longest := longest_bandwidth(n)):
        yield CovarianceWarning(
            f"A training fold of {n} rows is too short to judge a `bandwidth` of "
            f"{bandwidth:g}. End the grid at {longest}, or take longer training "
            "folds: KFold's, not TimeSeriesSplit's."
        )


def statistics_notes(estimator: Any, model: MomentModel) -> Iterator[GMMWarning]:
    tuned = _varied(estimator) & {"bandwidth", "kernel", "covariance"}
    if tuned and model.moments(estimator.params_).length < model.rows.length:
        remedy = "Return each row's contribution from `moment_func`"
        yield from _cannot("A score of statistics without rows", tuned, remedy)


def moment_notes(estimator: Any) -> Iterator[GMMWarning]:
    varied = _varied(estimator)
    score = "The density of the moments moves with their number and units, so it"
    yield from _cannot(score, varied & (MOMENTS | {"formula", "equations"}), PRECISION)
    yield from _cannot("The moment score", varied & (MODEL | {"endogenous"}), BY_THEORY)


def precision_notes(estimator: Any) -> Iterator[GMMWarning]:
    varied = _varied(estimator)
    changed = varied & (MODEL | PARAMETERS | ASSUMED)
    yield from _cannot("The precision score", changed, BY_THEORY)
    by_default = getattr(estimator, "exogenous", ()) is None
    if "instruments" in varied and by_default and vars(estimator).get("exogenous_"):
        yield DataWarning(
            "Columns that a candidate leaves out of `instruments` become regressors, "
            "so the candidates are different models, whose scores cannot be compared. "
            "List the controls in `exogenous`, or set exogenous=[]."
        )
