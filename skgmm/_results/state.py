"""What a fit keeps beside its public attributes."""

from dataclasses import field
from typing import Any

from skgmm._gmm.variance_options import VarianceOptions
from skgmm._utils.linalg import Array
from skgmm._utils.record import record
from skgmm._variance.satterthwaite import Satterthwaite
from skgmm._variance.small_sample import ReferenceDistribution


@record
class FittedState:
    """Plain values, in the working basis of the fitted moments. A pickle holds a dict.

    A new field needs a default. To change one, raise the version in `skgmm.storage`.
    """

    # The number of rows that the moments are means over.
    n: int
    # The mean moments, their Jacobian in the free parameters, S, and C'C = W.
    mean: Array
    D: Array
    S: Array
    C: Array
    efficient: bool
    to_raw: Array
    # How all parameters move with the free ones, and with all raw moments.
    tangent: Array
    influence: Array
    # The estimate's covariance is bread @ meat @ bread.T.
    bread: Array
    meat: Array
    inference: str
    df: float | None
    degrees: tuple[float, float]
    few_clusters: bool
    conventions: dict[str, str]
    # The scored moments, their own triangular basis, its diagonal, and S in it.
    score_positions: Array
    score_to_work: Array
    score_pivots: Array
    score_S: Array
    # What S is a sum over, and how large J can then be.
    units: str = "clusters"
    largest_j: float = float("inf")
    # Where S is singular, the estimate's covariance under equal error variances.
    reference: Array | None = None
    n_absorbed: int = 0
    # Whether the moments' correlations are unknown, so that S holds only a diagonal.
    worst_case: bool = False
    # The fields of `Satterthwaite`, if each parameter has its own degrees of freedom.
    satterthwaite: tuple[Any, ...] | None = None
    # Which empirical likelihood this is, and other forms of J than the arrays give.
    likelihood: str | None = None
    other_j: dict[str, float] = field(default_factory=dict)
    # Why J may not keep its size, and what a summary should add.
    j_doubt: str = ""
    remarks: tuple[str, ...] = ()
    cluster_names: tuple[str, ...] = ()
    cluster_counts: tuple[int, ...] = ()
    # The fields of `FirstStageF`, for each equation that has one; and its `robust()`.
    first_stages: tuple[tuple[str, int, float, float | None], ...] = ()
    robust_f: tuple[float | None, ...] = ()
    # H S H' for the model's `plain_covariance`, which the precision score needs.
    plain: Array | None = None
    # If functions get a dict, a `start` with its structure; and the bounds.
    structure: dict[Any, Any] | None = None
    bounds: tuple[Array, Array] | None = None
    # The positions of the calibrated parameters, and how restrictions pass them on.
    calibrated: tuple[int, ...] = ()
    follows: Array | None = None

    @property
    def distribution(self) -> ReferenceDistribution:
        own = Satterthwaite(*self.satterthwaite) if self.satterthwaite else None
        options = VarianceOptions(self.inference)
        return ReferenceDistribution(options, self.degrees, self.df, own)
