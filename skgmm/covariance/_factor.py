"""A factor model for the covariance of many moments."""

from typing import Any

import numpy as np
import sklearn

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._utils.linalg import matrix_root, positive, root_diagonal
from skgmm._utils.validation import check_count
from skgmm._utils.warnings import silence
from skgmm.covariance._base import BaseCovariance, LongRunCovariance


class FactorCovariance(BaseCovariance):
    """Covariance B B' + diag(v) of serially uncorrelated moments.

    It stays invertible when there are many moments for the rows. It is right
    only if a few factors do explain the moments' correlations; if in doubt pass
    it as `weight_covariance`, which keeps standard errors robust. The fit is
    Gaussian maximum likelihood on the standardised moments.

    Parameters
    ----------
    n_factors : int, default=1
        Number of factors. Zero gives a diagonal covariance.
    center : bool or "auto", default="auto"
        As in :class:`RobustCovariance`, which also lists the shared attributes.

    Attributes
    ----------
    loadings_ : ndarray of shape (n_moments, n_factors)
        B.
    noise_variance_ : ndarray of shape (n_moments,)
        v.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.covariance import FactorCovariance
    >>> G = np.random.default_rng(0).normal(size=(20, 50))
    >>> FactorCovariance(n_factors=2).fit(G).rank_
    50
    """

    def __init__(self, n_factors: int = 1, *, center: bool | str = "auto") -> None:
        self.n_factors = n_factors
        self.center = center

    @property
    def _equivariant(self) -> bool:
        return False

    @property
    def _quadratic(self) -> bool:
        return False

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        count = check_count("n_factors", self.n_factors, 0)
        if count > G.width:
            raise ValueError(
                f"`n_factors` is {count}, more than the moments "
                f"(n_features={G.width}). Use fewer factors."
            )
        sample = G.second_moments(rows)
        scale = root_diagonal(sample)
        loadings = np.zeros((G.width, count))
        if count and scale.any():
            # FactorAnalysis centres its input. A root of the sample matrix and
            # its mirror image have mean zero and exactly these second moments.
            root = matrix_root(sample) / positive(scale)
            model = sklearn.decomposition.FactorAnalysis(
                count, tol=1e-9, max_iter=500, svd_method="lapack"
            )
            with silence():
                # The likelihood is flat as a noise variance nears zero, where
                # further iterations leave the covariance as it is.
                model.fit(np.vstack([root, -root]) * np.sqrt(len(root)))
            loadings[:, : len(model.components_)] = (model.components_ * scale).T
        common = loadings @ loadings.T
        noise = np.maximum(scale**2 - common.diagonal(), 0)
        details = {"loadings_": loadings, "noise_variance_": noise}
        return LongRunCovariance(common + np.diag(noise), details=details)

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        return f"factor model, {self.n_factors} factors"
