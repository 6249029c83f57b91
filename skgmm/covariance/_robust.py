"""Covariances for independent rows and for independent clusters."""

from itertools import combinations
from typing import Any, Self

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows, crossed, group_sums
from skgmm._utils.linalg import Array
from skgmm._utils.memory import require_memory
from skgmm.covariance._base import BaseCovariance, LongRunCovariance


class RobustCovariance(BaseCovariance):
    """Heteroskedasticity-robust covariance of independent rows: G'G / n.

    Parameters
    ----------
    center : bool or "auto", default="auto"
        Whether to subtract the moments' mean. "auto" centres, except inside
        the GMM estimators with asymptotic or dof inference.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_moments, n_moments)
        S, with divisor n.
    precision_ : ndarray of shape (n_moments, n_moments)
        Its inverse, or the pseudo-inverse of its correlation matrix, rescaled.
    whitening_ : ndarray of shape (n_moments, n_moments)
        The matrix that ``transform`` applies.
    rank_ : int
        Rank of S as a correlation matrix.
    center_ : bool
        Whether the moments were centred.
    warnings_ : list of Warning
        What the fit warned of.

    Examples
    --------
    >>> from skgmm.covariance import RobustCovariance
    >>> RobustCovariance().fit([[1.0], [3.0]]).covariance_
    array([[1.]])
    """

    _uses: tuple[str, ...] = ("sample_weight",)

    def __init__(self, *, center: bool | str = "auto") -> None:
        self.center = center

    def fit(
        self,
        X: Any,
        y: Any = None,
        clusters: Any = None,
        time: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the covariance of the columns of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            The moments G, one row per observation.
        y : None
            Not used.
        clusters : array-like of shape (n_samples,) or (n_samples, n_ways), default=None
            Labels of any type, for :class:`ClusterCovariance` only.
        time : array-like of shape (n_samples,), default=None
            Orders the rows, which does not change this estimate.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights.

        Returns
        -------
        self
        """
        return self._fit(X, clusters, time, sample_weight)

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        return LongRunCovariance(G.second_moments(rows))

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        return "heteroskedasticity-robust"


def groupings(rows: Rows) -> list[tuple[int, Array]]:
    """Return each grouping whose sums enter S, with its sign. The ways come first."""
    if min(rows.cluster_counts) < 2:
        raise ValueError(
            "`clusters` has 1 cluster only, and a clustered covariance needs at "
            "least 2. Check the column, or leave `clusters` unset."
        )
    ways = rows.clusters
    if len(ways) > 2:
        work = f"Crossing {len(ways)} ways of clustering"
        size = 2.0 ** min(len(ways), 99) * (rows.length + 100)
        require_memory(size, work, "List fewer columns in `clusters`.")
    cells: dict[tuple[int, ...], Array] = {(a,): codes for a, codes in enumerate(ways)}
    for count in range(2, len(ways) + 1):
        for some in combinations(range(len(ways)), count):
            cells[some] = crossed(cells[some[:-1]], ways[some[-1]])
    return [(1 if len(some) % 2 else -1, codes) for some, codes in cells.items()]


class ClusterCovariance(RobustCovariance):
    """Covariance that allows any dependence within clusters.

    S is the sum of h h' / n over the clusters' sums h. With two columns of
    labels it is the S of the first plus that of the second, less that of their
    intersection. With more, the intersections of an odd number of columns are added
    and the others subtracted. Such an S can be indefinite. Without labels each row
    is a cluster.

    Parameters
    ----------
    center : bool or "auto", default="auto"
        As in :class:`RobustCovariance`, which also lists the shared attributes.

    Attributes
    ----------
    n_clusters_ : int
        Number of clusters; with several ways, the smallest number.

    References
    ----------
    Cameron, Gelbach and Miller (2011).

    Examples
    --------
    >>> from skgmm.covariance import ClusterCovariance
    >>> G = [[1.0], [1.0], [-1.0], [-1.0]]
    >>> ClusterCovariance().fit(G, clusters=["a", "a", "b", "b"]).covariance_
    array([[2.]])
    """

    _uses = ("clusters", "sample_weight")

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        if rows.cluster_counts in ([], [rows.n] * (rows.n > 1)):
            return LongRunCovariance(
                G.second_moments(rows), details={"n_clusters_": rows.n}
            )
        S = np.zeros((G.width, G.width))
        for sign, codes in groupings(rows):
            sums = G.group_sums(codes, rows.counts)
            S += sign * (sums.T @ sums)
        return LongRunCovariance(
            S / rows.n, details={"n_clusters_": min(rows.cluster_counts)}
        )

    def _smooth(self, A: Array, rows: Rows, tuning: dict[str, Any]) -> Array:
        if not rows.clusters:
            return A
        A = rows.counted(A)
        terms = [sign * group_sums(A, codes)[codes] for sign, codes in groupings(rows)]
        return np.sum(terms, axis=0)

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        count = min(rows.cluster_counts, default=rows.n)
        return count, count - 1

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        counts = " by ".join(map(str, rows.cluster_counts or [rows.n]))
        return f"clustered, {counts} clusters"
