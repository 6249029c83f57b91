"""Warnings and errors. A fit keeps its warnings in ``warnings_``."""

import sklearn.exceptions

__all__ = [
    "BoundaryWarning",
    "CheckpointError",
    "ConvergenceWarning",
    "CovarianceWarning",
    "DataWarning",
    "GMMWarning",
    "IdentificationWarning",
    "MultipleOptimaWarning",
    "ReplicationWarning",
    "SingularCovarianceWarning",
    "WeightWarning",
]


class GMMWarning(UserWarning):
    """Base class of every warning that skgmm gives."""


class ConvergenceWarning(GMMWarning, sklearn.exceptions.ConvergenceWarning):
    """The estimate does not satisfy its first-order conditions."""


class BoundaryWarning(GMMWarning):
    """An estimate lies on a bound, where normal inference fails."""


class MultipleOptimaWarning(GMMWarning):
    """Distinct optima fit the moments about equally well."""


class IdentificationWarning(GMMWarning):
    """Columns are collinear, or the moments do not determine a parameter."""


class CovarianceWarning(GMMWarning):
    """The moments' covariance is doubtful, as near a unit root."""


class SingularCovarianceWarning(CovarianceWarning):
    """The moments' covariance is singular or indefinite."""


class WeightWarning(GMMWarning):
    """The weight matrix does not suit the moments or the variance formula."""


class DataWarning(GMMWarning):
    """The data are read in a way that may not be the one intended."""


class ReplicationWarning(GMMWarning):
    """Some bootstrap or Monte Carlo replications failed."""


class CheckpointError(ValueError):
    """A checkpoint file is damaged or belongs to another problem."""
