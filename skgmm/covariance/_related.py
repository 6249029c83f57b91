"""Covariances that learn from columns of X which rows belong together."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

from skgmm._data.frames import check_aligned
from skgmm._data.labels import label_columns, label_values
from skgmm._data.rows import Rows
from skgmm._utils.linalg import Array
from skgmm.covariance._base import BaseCovariance

Found = TypeVar("Found")


class RelatedCovariance(BaseCovariance):
    """Each declared option is also the argument of `fit` that takes its values."""

    def required_columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def _blocks(self, rows: Rows) -> Array:
        """Number the groups of rows that a held-out score takes to be independent."""
        raise NotImplementedError

    def _units(self, rows: Rows, center: bool) -> tuple[int, str]:
        """Return the number of terms in S, which bounds its rank, and their kind."""
        raise NotImplementedError

    def _once(self, rows: Rows, find: Callable[[Rows], Found]) -> Found:
        """Relate these rows only once, however often a fit asks for S."""
        key = f"{type(self).__name__}{self.get_params()}"
        if key not in rows.found:
            rows.found[key] = find(rows)
        return rows.found[key]

    def _naming(self, X: Any, **given: Any) -> tuple[Self, dict[str, Any]]:
        """Return a copy that names the given values, and the fields of their `Rows`."""
        names, columns = {}, dict[str, Array]()
        for option, values in given.items():
            check_aligned(X, values, option)
            found = label_columns(values)
            keys = [f"{option}[{i}]" for i in range(len(found))]
            names[option] = [option] if len(keys) == 1 else keys or None
            columns |= dict(
                zip(names[option] or (), map(label_values, found), strict=True)
            )
        twin = self._copy(**names)
        return twin, {"columns": columns, "blocks": twin._blocks}

    def _fit_given(self, X: Any, time: Any, sample_weight: Any, **given: Any) -> Self:
        twin, fields = self._naming(X, **given)
        twin._fit(X, None, time, sample_weight, **fields)
        self._replace_fitted({k: v for k, v in vars(twin).items() if k[-1] == "_"})
        return self
