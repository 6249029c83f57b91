"""Checks of the data that a fitted estimator's methods and tools are given."""

from collections.abc import Mapping
from typing import Any

from sklearn.utils.validation import check_is_fitted, validate_data

from skgmm._data.columns import Columns
from skgmm._utils.warnings import emit
from skgmm.base._fitted import FittedMethods
from skgmm.base._spec import Published
from skgmm.exceptions import DataWarning


class LaterData(FittedMethods):
    def _weights(self, sample_weight: Any, user: str, depth: int = 2) -> Any:
        """Return the weights for a use of the fit: its own column, if it had one."""
        own = getattr(self, "_reading_", {}).get("weights", False)
        if sample_weight is None and own is True:
            message = (
                f"{user} gets no `sample_weight`, though the fit had weights, so its "
                "result is unweighted. Pass them too, or give `fit` the name of their "
                "column."
            )
            emit([DataWarning(message)], depth)
        return own if sample_weight is None and isinstance(own, str) else sample_weight

    def _require_rows(self, X: Any, user: str, held_out: bool = False) -> None:
        """Refuse a use of rows that the fit has none of, or that were not passed."""
        if isinstance(X, Published):
            return
        if "_published_" in vars(self) and (X is None or not held_out):
            raise ValueError(
                f"{user} needs the rows of a data set, and this estimator was fitted "
                "by fit_moments, which has none. Fit it to the data with `fit`."
            )
        if X is None:
            raise ValueError(
                f"{user} needs the data: pass X, as in `fit`. Only tests and plots of "
                "a fit by fit_moments do without."
            )

    def _given(self, X: Any, y: Any, sample_weight: Any, user: str) -> Any:
        """Return X, or after `fit_moments` the moments that stand in for it."""
        if "_published_" not in vars(self):
            self._require_rows(X, user)
            return X
        if X is not None and not isinstance(X, str | Mapping):
            message = (
                f"{user} was given X, so it fits the model to those data, and not to "
                "the moments that fit_moments was given. Leave X out for those."
            )
            emit([DataWarning(message)], 3)
            return X
        if not (X is None and y is None and sample_weight is None):
            raise ValueError(
                f"{user} works on the moments that fit_moments was given, so it takes "
                "no X, y or `sample_weight`. Pass its other arguments by keyword."
            )
        return Published(**vars(self)["_published_"])

    def _column_names(self) -> list[str]:
        """Return the names of X's columns in the fit, if they had any."""
        return list(getattr(self, "feature_names_in_", self._reading_.get("names", [])))

    def _columns_like_fit(self, X: Any) -> Columns:
        """Read X, and check that it has the columns of the fit."""
        check_is_fitted(self)
        columns = X if isinstance(X, Columns) else Columns(X)
        if not hasattr(self, "n_features_in_"):
            return columns
        names = self._column_names()
        given = columns.names[: columns.width] * columns.labelled
        if columns.width == self.n_features_in_ and names == given:
            return columns
        if columns.named or not columns.labelled:
            validate_data(self, columns.native, reset=False, skip_check_array=True)
        if (given and names) or columns.width != self.n_features_in_:
            wanted = names or self.n_features_in_
            raise ValueError(f"X must have the columns {wanted}; got {given}.")
        return Columns(columns.native, names=names, positional=True)
