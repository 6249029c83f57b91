"""The estimate's covariance, which computes and describes itself."""

import numpy as np
from scipy.linalg import block_diag

from skgmm._gmm.k_class import KClass, just_identified
from skgmm._gmm.murphy_topel import calibrated_jacobian
from skgmm._gmm.point_estimate import PointEstimate, estimate
from skgmm._gmm.problem import Problem
from skgmm._gmm.protocols import Linear
from skgmm._optimize.evaluations import within_budget
from skgmm._utils.linalg import NO_VARIANCE, Array, sandwich, worst_case
from skgmm._utils.warnings import Diagnostics
from skgmm._variance.sandwich import Sandwich
from skgmm._variance.small_sample import (
    ReferenceDistribution,
    counts_clusters,
    design_df,
    small_sample,
)
from skgmm._variance.tails import heavy_tails
from skgmm.exceptions import ConvergenceWarning

LEVERAGES = {"hc2": ("HC2", "CR2"), "hc3": ("HC3", "CV3")}
FORMS = {
    "sandwich": "sandwich, with the last weight and S at the estimate",
    "efficient": "efficient, (D'S^-1 D)^-1 / n with S at the estimate",
    "last-weight": "last-weight, (D'WD)^-1 / n",
    "windmeijer": "Windmeijer's, which allows for the estimated weight",
    "misspecification-robust": "misspecification-robust",
}


def _unidentified(at: PointEstimate) -> list[int]:
    """Return the parameters that can change without changing the moments.

    An intercept is spared where a constant column merely repeats it.
    """
    model, sensitivity = at.problem.model, at.sensitivity
    if not sensitivity.relations:
        return []
    lost = set(sensitivity.relations)
    for partners in sensitivity.relations.values():
        if not (isinstance(model, Linear) and model.are_intercepts(partners)):
            lost.update(partners)
    moves = sensitivity.free.tangent(sensitivity.params)
    tied = moves[:, np.isin(sensitivity.free.columns, list(lost))]
    return np.flatnonzero(tied.any(axis=1)).tolist()


class Variance:
    """H S H' / n, or the form and corrections that the settings ask for.

    `covariance` is `bread @ meat @ bread.T`, with NaN where that means nothing. The
    factors keep their digits when parameters are nearly collinear. `factor` is the
    small-sample factor in the meat, and tests are referred to `distribution`.
    """

    def __init__(self, at: PointEstimate) -> None:
        self.at, self.notes = at, Diagnostics()
        self.options = at.problem.settings.variance_options
        found = at.history.k_class
        if found is not None and self.options.corrected and at.sensitivity.rank:
            self._from_own_instruments(found)
        else:
            self._from_sandwich(Sandwich.of(at, self.options))
        combine = worst_case if at.long_run.worst_case else sandwich
        self.covariance = combine(self.bread, self.meat)
        self._withhold()

    def _from_sandwich(self, chosen: Sandwich) -> None:
        at, model = self.at, self.at.problem.model
        with within_budget() as correction:
            bread, meat, own = chosen.factors(at, self.notes)
        if correction.spent:
            chosen = Sandwich()
            bread, meat, own = chosen.factors(at, self.notes)
            self.notes.add(
                ConvergenceWarning,
                "`max_evaluations` left too few for the correction that `inference` or "
                "`variance` asks for, so the standard errors lack it. Raise the "
                "budget.",
            )
        df, factor = small_sample(at, self.options, chosen.hat_matrix, self.notes)
        meat = meat * (factor / model.rows.n)
        if own is not None and self.options.finite_sample and df is not None:
            # The overidentifying moments take their share of each parameter's.
            own = own.times(df / at.degrees[1]) if df > 0 else None
            own = own and own.with_tails(heavy_tails(at))
        if model.calibration is not None:
            # A calibrated parameter moves itself, and the others through the moments.
            slopes = calibrated_jacobian(model, at.history.g, at.params)
            moves = model.space.calibrated_moves(at.params)
            bread = np.hstack([bread, moves - at.sensitivity.H @ slopes])
            meat = block_diag(meat, model.calibration.cov)
        self.bread, self.meat, self.factor = bread, meat, factor
        self.distribution = ReferenceDistribution(self.options, at.degrees, df, own)

    def _from_own_instruments(self, found: KClass) -> None:
        """Take a k-class's variance as that of the IV estimate which it equals."""
        at, settings, N = self.at, self.at.problem.settings, self.at.sensitivity.tangent
        cov = settings.covariance.frozen(at.long_run)
        model = just_identified(at.problem.model, at.sensitivity, found)
        problem = Problem.of(model, settings).using(weighting="one-step")
        iv = Variance(estimate(problem.using(covariance=cov, weight_covariance=cov)))
        self.bread, self.meat, self.factor = N @ iv.bread, iv.meat, iv.factor
        self.notes, own = iv.notes, iv.distribution.own
        own = own and own._replace(param_df=own.each(N, iv.bread))
        self.distribution = iv.distribution._replace(degrees=at.degrees, own=own)

    def _withhold(self) -> None:
        """Put NaN where there is no variance, or, in `vanished`, only rounding."""
        at, V, H = self.at, self.covariance, self.at.sensitivity.H
        lost = _unidentified(at)
        unfit = [j for j, value in enumerate(V.diagonal().tolist()) if not value >= 0]
        self.negative = [j for j in unfit if V[j, j] < 0 and j not in lost]
        lost += unfit
        # Where S is singular, the covariance under equal error variances.
        self.homoskedastic: Array | None = None
        self.vanished: list[int] = []
        if at.long_run.homoskedastic_S is not None:
            usual = sandwich(H, at.long_run.homoskedastic_S)
            self.homoskedastic = usual / at.problem.model.rows.n
            own, sizes = sandwich(H, at.long_run.S).diagonal(), usual.diagonal()
            none = np.flatnonzero((sizes > 0) & (own <= NO_VARIANCE * sizes))
            self.vanished = [j for j in none.tolist() if j not in lost]
        self.withheld = lost = lost + self.vanished
        if lost:
            V[lost] = V[:, lost] = np.nan

    def conventions(self) -> dict[str, str]:
        """Return the summary's lines on the variance and the inference."""
        return {"Variance": self._form(), "Inference": self._inference()}

    def _form(self) -> str:
        history, settings = self.at.history, self.at.problem.settings
        if self.at.long_run.worst_case:
            return "worst case over all correlations of the moments"
        if history.k_class is None:
            implied = ", under the implied probabilities"
            return FORMS[self.options.form] + implied * (history.likelihood is not None)
        if self.options.corrected:
            return "sandwich, with the k-class's own instruments"
        low = not isinstance(settings.k_class, str) and history.k_class.kappa < 1
        if low and not settings.covariance.homoskedastic:
            return (
                "the k-class's own, as in Stata; too small for a kappa well below 1, "
                'unlike that of inference="finite-sample"'
            )
        return "the k-class's own"

    def _inference(self) -> str:
        options, _, df, own = self.distribution
        satterthwaite = "t with Satterthwaite's degrees of freedom"
        law = satterthwaite if own else f"t({df if df and df > 0 else 0:.5g})"
        if options.leverage is not None:
            clustered = bool(self.at.problem.model.rows.clusters)
            name = LEVERAGES[options.leverage][clustered]
            return "finite-sample, with " * options.finite_sample + f"{name}, {law}"
        if options.finite_sample:
            return f"finite-sample, allowing for the estimated weight and S, {law}"
        if design_df(self.at) is not None:
            less = " less the slopes" * options.dof
            return f"{law}, on the design's degrees of freedom{less}; no further factor"
        if options.dof:
            clustered = counts_clusters(self.at.problem)
            factor = "(n-1)/(n-k) c/(c-1)" if clustered else "n/(n-k)"
            return f"dof, variance times {factor}, {law}"
        return "asymptotic (normal), no small-sample factor"
