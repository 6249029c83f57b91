"""Which rows may be correlated, for sums over the rows of several fits."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone

from skgmm._data.columns import Columns
from skgmm._data.data_spec import DataSpec
from skgmm._data.dataset import Dataset, without
from skgmm._data.interactions import cluster_columns
from skgmm._data.reading import in_date_order, read_dataset
from skgmm._gmm.long_run import CovarianceEstimator
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list
from skgmm.base._options import Options
from skgmm.base._spec import read_spec


def _is_plain(cov: CovarianceEstimator) -> bool:
    """Tell whether this is the robust or the clustered sum, as `clusters` decides."""
    return cov.independent and not cov.overridden


class Dependence(NamedTuple):
    """An estimator of S, and the labels that it reads."""

    spec: DataSpec
    covariance: CovarianceEstimator

    @classmethod
    def given(cls, clusters: Any, covariance: Any, time: Any) -> Self:
        options = Options(clusters=clusters, covariance=covariance, time=time)
        spec = read_spec(options._replace(missing="drop"))
        return cls(spec.data, spec.covariance)

    @classmethod
    def of(cls, fit: Any) -> Self:
        """Return a fit's own, without what suits its moments alone."""
        spec = fit.make_spec()
        cov, clusters = spec.covariance, as_list(spec.data.clusters)
        if spec.data.by_unit and not (clusters or cov.columns):
            clusters = list(fit._state_.cluster_names)
        estimator = None if _is_plain(cov) else cov.for_pairs().estimator
        if getattr(estimator, "bandwidth_weights", None) is not None:
            estimator = clone(estimator).set_params(bandwidth_weights=None)
        found = cls.given(
            clusters or None,
            estimator,
            spec.data.time if cov.serial or cov.lags is not None else None,
        )
        return found._replace(covariance=replace(found.covariance, center=cov.center))

    def __str__(self) -> str:
        """Say it as options, which are the same for the same dependence."""
        spec, estimator = self.spec, self.covariance.estimator
        if spec.clusters is not None and _is_plain(self.covariance):
            return f"clusters={sorted(as_list(spec.clusters), key=str)}"
        if _is_plain(self.covariance):
            return 'covariance="robust"'
        text = (
            repr(estimator)
            if hasattr(estimator, "get_params")
            else f"{type(estimator).__name__}({vars(estimator)})"
        )
        labels = {"clusters": spec.clusters, "time": spec.time}
        named = (f", {key}={v!r}" for key, v in labels.items() if v is not None)
        return f"covariance={' '.join(text.split())}{''.join(named)}"

    @property
    def relates_rows(self) -> bool:
        return self.spec.clusters is not None or not _is_plain(self.covariance)

    @property
    def needs_time(self) -> bool:
        return self.covariance.serial or self.covariance.lags is not None

    def is_by_name(self) -> bool:
        spec = self.spec
        keys = *as_list(spec.clusters), *as_list(spec.time), *spec.covariance_columns
        return all(isinstance(key, str) for key in keys)

    def by_time(self, time: Any) -> Self:
        if not self.needs_time:
            raise ValueError(
                f"`time` does nothing under {self}. Remove it, or give a `covariance` "
                "such as HACCovariance()."
            )
        return self._replace(spec=replace(self.spec, time=time))

    def with_bandwidth(self, bandwidth: float) -> Self:
        estimator = clone(self.covariance.estimator).set_params(bandwidth=bandwidth)
        return self._replace(covariance=replace(self.covariance, estimator=estimator))

    def columns(self, X: Columns) -> list[int]:
        """Find the columns of labels."""
        spec = self.spec
        found = [j for way in cluster_columns(X, spec.clusters) for j in way]
        found += X.locate("time", spec.time)
        return found + X.locate("covariance", list(spec.covariance_columns))

    def read(self, X: Columns, used: Array, counts: Array) -> Dataset:
        """Return the rows of X that are `used`, in order and with their labels."""
        data = read_dataset(X, None, None, self.spec)
        if lost := np.count_nonzero(used) - np.count_nonzero(used[data.positions]):
            raise ValueError(
                f"The errors allow for {self}, but {lost} of the rows in use lack "
                "those labels. Give them labels, or leave them out of every fit."
            )
        data = without(data, ~used[data.positions], "that no fit uses")
        data = in_date_order(data) if self.spec.serial else data
        if ((counts := counts[data.positions]) == 1).all():
            return data
        return replace(data, rows=replace(data.rows, counts=counts))
