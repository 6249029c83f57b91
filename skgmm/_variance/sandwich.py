"""The forms of the sandwich, and the corrections that a fit's options call for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skgmm._gmm.point_estimate import PointEstimate
from skgmm._gmm.protocols import Reweighted, noise_factor
from skgmm._gmm.variance_options import VarianceOptions
from skgmm._optimize.sensitivity_matrix import sensitivity_matrix
from skgmm._utils.linalg import Array, left_inverse, root_diagonal, sandwich
from skgmm._utils.warnings import Diagnostics
from skgmm._variance.corrections import Corrections
from skgmm._variance.hac_bias import kernel_degrees, without_kernel_bias
from skgmm._variance.leverage import adjusted, undoes_leverage
from skgmm._variance.satterthwaite import Satterthwaite
from skgmm.exceptions import CovarianceWarning, WeightWarning

# An efficient formula that misses the sandwich's errors by more draws a warning.
HARMLESS = 0.01


def _plain(at: PointEstimate) -> tuple[Array, Array]:
    return at.sensitivity.H, at.long_run.S - at.long_run.calibrated


def _efficient(at: PointEstimate) -> tuple[Array, Array]:
    D, N = at.sensitivity.D, at.sensitivity.tangent
    return N @ sensitivity_matrix(at.whitener.matrix, D @ N), _plain(at)[1]


def _last_weight(at: PointEstimate) -> tuple[Array, Array]:
    if (behind := at.weight.long_run) is not None:
        return at.sensitivity.H, behind.S - behind.calibrated
    C, D, N = at.weight.C, at.sensitivity.D, at.sensitivity.tangent
    return N @ left_inverse(C @ (D @ N)), np.eye(len(C))


def _k_class(at: PointEstimate) -> tuple[Array, Array]:
    found = at.history.k_class
    assert found is not None
    if at.problem.settings.covariance.homoskedastic:
        return found.root, found.error_variance * np.eye(at.sensitivity.rank)
    return found.H, _plain(at)[1]


def _misspecification_robust(at: PointEstimate) -> tuple[Array, Array]:
    return Corrections(at).misspecification_robust()


def _with_noisy_weight(at: PointEstimate) -> tuple[Array, Array]:
    # Where simulated moments jump, second differences are mere noise.
    return Corrections(at, at.history.g.nonsmooth).misspecification_robust()


def _only_the_weight_is_noisy(at: PointEstimate) -> bool:
    """Tell whether finite-sample inference needs the rows' effect on the weight.

    Where S does not depend on the parameters, Windmeijer's term and leverage are
    both zero, yet the weight is still estimated from the same rows as the mean.
    """
    settings, long_run = at.problem.settings, at.history.weight.long_run
    return (
        settings.leverage is None
        and at.problem.constant_covariance
        and noise_factor(at.problem.model) is not None
        and long_run is not None
        and settings.weight_covariance.frozen(long_run).quadratic
        and not at.history.exact
    )


class Sandwich(NamedTuple):
    """A form, which gives H and S, and its corrections. The default is plain."""

    form: Callable[[PointEstimate], tuple[Array, Array]] = _plain
    # The form takes the weight for the inverse of S, which it may not be.
    doubtful: bool = False
    windmeijer: bool = False
    # Leverage is undone exactly by the hat matrix, or else to first order.
    hat_matrix: bool = False
    jackknife: bool = False
    hac_bias: bool = False

    @classmethod
    def of(cls, at: PointEstimate, options: VarianceOptions) -> "Sandwich":
        """Resolve the options into what this estimate needs and allows."""
        settings, rank = at.problem.settings, at.sensitivity.rank
        name, finite, exact = options.form, options.finite_sample, at.history.exact
        if not rank:
            return cls()
        if at.history.k_class is not None:
            return cls(_k_class)
        if finite and name == "sandwich" and _only_the_weight_is_noisy(at):
            return cls(_with_noisy_weight)
        if name == "misspecification-robust":
            return cls(_misspecification_robust)
        form = _plain
        if name == "efficient" and not exact and at.whitener.rank >= rank:
            form = _efficient
        elif name == "last-weight" or (name == "windmeijer" and at.efficient):
            form = _last_weight
        corrected = options.corrected and name != "last-weight"
        hat_matrix = corrected and undoes_leverage(at)
        jackknife = corrected and not hat_matrix
        doubtful = name in ("efficient", "last-weight") and not at.efficient
        estimated = at.weight.long_run is not None and not exact
        windmeijer = estimated and (finite or name == "windmeijer")
        hac_bias = jackknife and settings.covariance.frozen(at.long_run).windowed
        hac_bias = hac_bias and noise_factor(at.problem.model) is not None
        return cls(form, doubtful, windmeijer, hat_matrix, jackknife, hac_bias)

    def factors(
        self, at: PointEstimate, notes: Diagnostics
    ) -> tuple[Array, Array, Satterthwaite | None]:
        """Return the bread and meat of n times the covariance, and any own degrees."""
        settings, rows = at.problem.settings, at.problem.model.rows
        H, S = self.form(at)
        if self.doubtful:
            right = root_diagonal(sandwich(at.sensitivity.H, at.long_run.S))
            if not np.allclose(root_diagonal(sandwich(H, S)), right, HARMLESS, atol=0):
                notes.add(
                    WeightWarning,
                    f"variance={settings.variance!r} is right only if the weight is "
                    "the inverse of the moments' covariance, and this one is not. Use "
                    "variance='sandwich', or efficient weighting.",
                )
        if self.windmeijer:
            H = Corrections(at).windmeijer(H)
        if self.hat_matrix:
            bread, meat, degrees = adjusted(at, H)
            return bread, meat * rows.n, degrees
        if self.jackknife:
            S = Corrections(at).with_leverage(H)
            model, independent = at.problem.model, settings.covariance.independent
            if isinstance(model, Reweighted) and model.absorber and independent:
                notes.add(
                    CovarianceWarning,
                    '`absorb` has too many levels for inference="finite-sample" to '
                    "find each row's leverage, so it corrects little. Where a few "
                    "large outcomes dominate, as in trade, intervals stay too short. "
                    'Add leverage="cr2", which takes up to 4,000 levels, or resample.',
                )
        if not self.hac_bias:
            return H, S, None
        weights = settings.covariance.lag_weights(rows, at.long_run)
        stretched = without_kernel_bias(at, H, weights) if weights[1:].any() else H
        return stretched, S, kernel_degrees(at, H, weights, at.degrees[1])
