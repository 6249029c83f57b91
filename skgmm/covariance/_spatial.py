"""Conley's covariance, for rows that are correlated with those nearby."""

from typing import Any, Self

import numpy as np

from skgmm._data.rows import MomentMatrix, Rows
from skgmm._utils.linalg import Array, symmetric
from skgmm._utils.validation import as_list, check_count, check_number, choose
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.covariance._pairs import Pairs, Reach, number_rows
from skgmm.covariance._related import RelatedCovariance
from skgmm.exceptions import CovarianceWarning, DataWarning

METRICS = ["haversine", "euclidean", "equirectangular"]
ANGLES = ("latitude", -90, 90), ("longitude", -180, 360)
# With fewer independent pieces, S lacks over a fifth of the variance.
FEW_PIECES = 5
INDEFINITE = (
    "Weights that depend on distance can cause this, above all with a uniform kernel "
    'or a `cutoff` that spans much of the map. Use kernel="bartlett" or a smaller '
    "`cutoff`, or use regions as `clusters` instead."
)


def _numbers(key: Any, values: Array) -> Array:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The coordinate {key!r} must hold numbers, such as -73.5: {error}"
        ) from error
    if count := np.count_nonzero(~np.isfinite(numbers)):
        raise ValueError(
            f"The coordinate {key!r} is missing (NaN) or infinite in {count} rows. "
            "Fill them, or remove the rows."
        )
    return numbers


class SpatialCovariance(RelatedCovariance):
    """Conley's covariance, which allows any dependence between rows that are near.

    S is the sum of w g_i g_j' / n over all pairs of rows, where the weight w depends
    on their distance d. Time and memory follow the number of near pairs of places.

    Parameters
    ----------
    coordinates : list of columns, default=("lat", "lon")
        The columns of X with latitude and longitude in degrees, in that order. Under
        ``metric="euclidean"``, any number of columns.
    cutoff : float, default=500
        The largest distance at which rows are paired: in kilometres, or under
        ``metric="euclidean"`` in the coordinates' units. Zero clusters by place.
    kernel : {"bartlett", "uniform"}, default="bartlett"
        w is 1 - d / cutoff, or 1, for d up to and including `cutoff`.
    metric : {"haversine", "euclidean", "equirectangular"}, default="haversine"
        The great circle on a globe of radius 6371 km; the straight line; or the
        straight line on a map of that globe that is flat at the pair's mean latitude.
    lags : int, default=None
        None pairs all periods, with w as above. A number needs `time`, and pairs rows
        up to so many periods apart. Under the Bartlett kernel, w at lag j is multiplied
        by 1 - j / (lags + 1). A period is the shortest step in `time`, and absent
        periods count.
    serial : {"near", "same-place"}, default="near"
        Which rows of different periods `lags` pairs: all within `cutoff`, or as in
        Hsiang (2010) only those at one place, with Bartlett's weights over the lags.
    center : bool or "auto", default="auto"
        As in :class:`RobustCovariance`, which also lists the shared attributes.

    References
    ----------
    Conley (1999); Hsiang (2010).

    Examples
    --------
    >>> from skgmm.covariance import SpatialCovariance
    >>> G, km = [[1.0], [1.0], [-1.0], [-1.0]], [0, 5, 100, 105]
    >>> spatial = SpatialCovariance(cutoff=10, metric="euclidean")
    >>> spatial.fit(G, coordinates=km).covariance_
    array([[1.5]])
    """

    _uses = ("sample_weight",)

    def __init__(
        self,
        coordinates: Any = ("lat", "lon"),
        cutoff: float = 500,
        kernel: str = "bartlett",
        metric: str = "haversine",
        lags: int | None = None,
        *,
        serial: str = "near",
        center: bool | str = "auto",
    ) -> None:
        self.coordinates = coordinates
        self.cutoff = cutoff
        self.kernel = kernel
        self.metric = metric
        self.lags = lags
        self.serial = serial
        self.center = center

    def required_columns(self) -> dict[str, Any]:
        """Return the columns of X that an estimator must hand over.

        Returns
        -------
        dict
            From arguments of ``fit`` to columns.
        """
        keys = as_list(self.coordinates)
        if not keys or len({*map(str, keys)}) < len(keys):
            raise ValueError(
                "`coordinates` must name distinct columns of X, such as ('lat', "
                f"'lon'); got {self.coordinates!r}."
            )
        return {"coordinates": keys}

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any = None,
        *,
        coordinates: Any = None,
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
        coordinates : array-like of shape (n_samples, n_coordinates), default=None
            Where each row lies. Without them no rows are paired, which draws a warning.
        time : array-like of shape (n_samples,), default=None
            Each row's period, for `lags`.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights.

        Returns
        -------
        self
        """
        return self._fit_given(X, time, sample_weight, coordinates=coordinates)

    def score(  # type: ignore[override]
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        coordinates: Any = None,
        time: Any = None,
    ) -> float:
        """Return the held-out score of :func:`skgmm.metrics.moment_scorer`.

        It takes squares of twice the `cutoff` as clusters, so it cannot choose one.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            Held-out moments, whose mean should be zero.
        y, sample_weight, coordinates, time : array-like, default=None
            As in ``fit``.

        Returns
        -------
        float
            Higher is better.
        """
        twin, fields = self._naming(X, coordinates=coordinates)
        return twin._score(X, None, time, sample_weight, **fields)

    @property
    def _lags(self) -> int | None:
        return self._reach().lags

    def _reach(self) -> Reach:
        same_place = choose("serial", self.serial, ["near", "same-place"]) != "near"
        if same_place and self.lags is None:
            raise ValueError('serial="same-place" needs a number of `lags`. Set one.')
        return Reach(
            check_number("cutoff", self.cutoff),
            choose("kernel", self.kernel, ["bartlett", "uniform"]),
            choose("metric", self.metric, METRICS),
            None if self.lags is None else check_count("lags", self.lags, 0),
            same_place,
        )

    def _places(self, rows: Rows) -> Array:
        keys = as_list(self.coordinates)
        places = np.column_stack([_numbers(key, rows.columns[key]) for key in keys])
        if not self._reach().on_globe:
            return places
        other = 'For coordinates on a plane, use metric="euclidean".'
        if len(keys) != 2 or str(keys[0]).lower().startswith(("lon", "lng")):
            raise ValueError(
                f"metric={self.metric!r} needs two `coordinates`, latitude and then "
                f"longitude; got {keys}. {other}"
            )
        for key, values, (angle, low, high) in zip(keys, places.T, ANGLES, strict=True):
            if len(wrong := values[(values < low) | (values > high)]):
                swapped = angle == "latitude" and np.abs(places[:, 1]).max() <= 90
                raise ValueError(
                    f"The {angle} {key!r} lies outside {low} to {high} degrees in "
                    f"{len(wrong)} rows, such as {wrong[0]:g}. "
                    + "The `coordinates` may be swapped: latitude comes first. "
                    * int(swapped)
                    + f"Mark unknown places as NaN. {other}"
                )
        return places

    def _find_pairs(self, rows: Rows) -> Pairs:
        reach = self._reach()
        if reach.lags is not None and rows.dates is None:
            raise ValueError(
                "`lags` needs `time`, with a period for each row of the moments. Name "
                "it, or leave lags=None to pair all periods."
            )
        dates = None if reach.lags is None else rows.dates
        return Pairs(self._places(rows), dates, rows.counts, reach)

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        notes = Diagnostics()
        if self.coordinates is None:
            # Generic code fits any covariance, with its defaults, to a bare matrix.
            notes.add(
                DataWarning,
                "SpatialCovariance got no `coordinates`, so no rows are paired. "
                "Pass their values, as in fit(G, coordinates=X[['lat', 'lon']]).",
            )
            return LongRunCovariance(G.second_moments(rows), notes=notes)
        pairs = self._once(rows, self._find_pairs)
        if (pieces := pairs.pieces) < min(FEW_PIECES, rows.n / 4):
            notes.add(
                CovarianceWarning,
                f"With a `cutoff` of {self.cutoff:g}, the rows count as only "
                f"{pieces:.1f} independent pieces, so standard errors are noisy, "
                "and mostly too small. Check the units of `coordinates`, and lower it.",
            )
        table = pairs.table(G)
        S = symmetric(table.T @ pairs.smooth(table)) / rows.n
        return LongRunCovariance(S, notes=notes, if_indefinite=INDEFINITE)

    def _smooth(self, A: Array, rows: Rows, tuning: dict[str, Any]) -> Array:
        pairs = self._once(rows, self._find_pairs)
        return pairs.smooth(pairs.table(MomentMatrix.of(A)))[pairs.cells]

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        return self._once(rows, self._find_pairs).degrees

    def _units(self, rows: Rows, center: bool) -> tuple[int, str]:
        count = int(np.count_nonzero(self._once(rows, self._find_pairs).sizes))
        return count, "rows" if count == rows.n else "places"

    def _blocks(self, rows: Rows) -> Array:
        if self.coordinates is None:
            return np.arange(rows.length)
        reach = self._reach()
        # A further metre keeps the two longitudes of one place together.
        side = 2 * reach.limit + 1e-3 * reach.on_globe
        squares = reach.points(self._places(rows)) // side
        if reach.lags is not None and rows.dates is not None:
            squares = np.column_stack([squares, rows.dates // (2 * reach.lags + 1)])
        return number_rows(squares)

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        reach = self._reach()
        text = (
            f"spatial (Conley), {reach.kernel} kernel, cutoff {reach.cutoff:g}"
            f"{' km' * reach.on_globe} ({reach.metric})"
        )
        if reach.lags is None:
            return text + ", all periods paired" * (rows.periods is not None)
        whose = "the same place" if reach.same_place else "near places"
        text += f", {whose} paired up to {reach.lags} periods apart"
        if rows.dates is None:
            return text
        return f"{text} (`time` spans {np.ptp(rows.dates) + 1})"
