"""The covariance of a stratified cluster sample."""

from typing import Any, NamedTuple, Self

import numpy as np

from skgmm._data.labels import encode, label_text, plain_label
from skgmm._data.rows import MomentMatrix, Rows, crossed
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, choose
from skgmm._utils.warnings import Diagnostics
from skgmm.covariance._base import LongRunCovariance
from skgmm.covariance._related import RelatedCovariance
from skgmm.covariance._stages import Draw, Stage, make_stages
from skgmm.exceptions import SingularCovarianceWarning

REMEDIES = ["raise", "certainty", "centered", "scaled"]
IN_R = {"adjust": "centered", "average": "scaled"}


class Design(NamedTuple):
    stages: list[Stage]
    notes: Diagnostics

    @property
    def df(self) -> int:
        return self.stages[0].n_units - self.stages[0].n_groups


class SurveyCovariance(RelatedCovariance):
    """Covariance of a sample that draws primary sampling units (PSUs) within strata.

    With t a PSU's sum of the moments, and m of a stratum's N PSUs in the sample, S is
    the sum over strata of (1 - m / N) m / (m - 1) times the sum of (t - mean t)², over
    n. In an estimator, `sample_weight` then holds sampling weights, and Wald tests and
    intervals have the design's degrees of freedom. Rows that have weight zero, or that
    the fit drops, stay in the design.

    Parameters
    ----------
    strata : column, default=None
        The column of X with each row's stratum. None is one stratum.
    psu : column or list of columns, default=None
        The PSU, whose labels may repeat across strata. None makes each row one. A list
        has the units of each stage, and needs as many columns in `fpc`.
    fpc : column or list of columns, default=None
        N, the population's number of PSUs in the row's stratum; at later stages, the
        number of units within that of the stage before. None takes N to be infinite.
    lonely_psu : {"raise", "certainty", "centered", "scaled"}, default="raise"
        What a stratum with one PSU of several adds: an error; nothing; the deviation
        from the mean of all PSUs; or the average of the other strata. R's names for
        the last two, "adjust" and "average", work too.
    center : bool or "auto", default="auto"
        As in :class:`RobustCovariance`, which also lists the shared attributes.
        False gives the variance of the columns' totals, over n.

    Attributes
    ----------
    n_strata_, n_psus_ : int
        The numbers of strata and PSUs that have rows in use.
    df_ : int
        The design's degrees of freedom: PSUs less strata.

    References
    ----------
    Binder (1983).

    Examples
    --------
    >>> from skgmm.covariance import SurveyCovariance
    >>> G = [[1.0], [3.0], [10.0], [12.0]]
    >>> survey = SurveyCovariance().fit(G, strata=["a", "a", "b", "b"])
    >>> survey.covariance_, survey.df_
    (array([[2.]]), 2)
    """

    # An estimator's counts only mark the rows of weight zero.
    _uses = ("sample_weight",)

    def __init__(
        self,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
        *,
        lonely_psu: str = "raise",
        center: bool | str = "auto",
    ) -> None:
        self.strata = strata
        self.psu = psu
        self.fpc = fpc
        self.lonely_psu = lonely_psu
        self.center = center

    def required_columns(self) -> dict[str, Any]:
        """Return the columns of X that an estimator must hand over.

        Returns
        -------
        dict
            From arguments of ``fit`` to columns.
        """
        named = {"strata": self.strata, "psu": self.psu, "fpc": self.fpc}
        strata, stages, sizes = (len(as_list(keys)) for keys in named.values())
        if strata > 1:
            raise ValueError(
                f"`strata` takes one column of X; got {strata} entries. Combine "
                "several into one column first."
            )
        if max(stages, sizes) > 1 and stages != sizes:
            raise ValueError(
                "With several stages, `psu` and `fpc` each need a column of X for "
                f"every stage; got {stages} and {sizes}. Without `fpc` only the first "
                "stage counts, so name that alone."
            )
        return {option: keys for option, keys in named.items() if as_list(keys)}

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any = None,
        *,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
    ) -> Self:
        """Estimate the covariance of the columns of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            The moments G, each row already multiplied by its sampling weight.
        y : None
            Not used.
        strata, psu, fpc : array-like of shape (n_samples,), default=None
            The values that the options of these names describe. With several stages,
            `psu` and `fpc` have a column for each.

        Returns
        -------
        self
        """
        return self._fit_given(X, None, None, strata=strata, psu=psu, fpc=fpc)

    def score(  # type: ignore[override]
        self,
        X: Any,
        y: Any = None,
        *,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
    ) -> float:
        """Return the held-out score of :func:`skgmm.metrics.moment_scorer`.

        It takes the PSUs as clusters.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_moments)
            Held-out moments, whose mean should be zero.
        y, strata, psu, fpc : array-like, default=None
            As in ``fit``.

        Returns
        -------
        float
            Higher is better.
        """
        twin, fields = self._naming(X, strata=strata, psu=psu, fpc=fpc)
        return twin._score(X, None, None, None, **fields)

    def _naming(self, X: Any, **given: Any) -> tuple[Self, dict[str, Any]]:
        for option, values in given.items():
            if values is None and as_list(getattr(self, option)):
                raise ValueError(
                    f"`{option}` names a column, which only an estimator can look up. "
                    f"On a matrix of moments, pass the values: fit(G, {option}=...)."
                )
        twin, fields = super()._naming(X, **given)
        twin.required_columns()
        return twin, fields

    def _remedy(self) -> str:
        remedy = choose("lonely_psu", self.lonely_psu, [*REMEDIES, *IN_R])
        return IN_R.get(remedy, remedy)

    def _draws(self, rows: Rows, notes: Diagnostics) -> list[Draw]:
        """Number the groups and the units of each stage."""

        def read(option: str, key: Any) -> tuple[Array, Any]:
            values = rows.columns[key]
            codes = encode(f"`{option}` ({key!r})", values, notes)[1]
            return codes, lambda row: label_text(plain_label(values[row]))

        groups, kind = np.zeros(rows.length, dtype=np.intp), "the stratum"
        label: Any = lambda row: "of all rows"  # noqa: E731
        for key in as_list(self.strata):
            groups, label = read("strata", key)
        draws = []
        for key in as_list(self.psu):
            codes, own = read("psu", key)
            draws.append(Draw(groups, crossed(groups, codes), kind, label))
            groups, kind, label = draws[-1].units, f"the unit of {key!r} labelled", own
        return draws or [Draw(groups, np.arange(rows.length), kind, label)]

    def _find_design(self, rows: Rows) -> Design:
        whole, among = rows.passed or (rows, np.arange(rows.length))
        if rows.counts is not None and rows.counts.max() > 1:
            raise ValueError(
                "SurveyCovariance takes no frequency weights. Use "
                'weight_type="sampling".'
            )
        used, notes = (
            among if rows.counts is None else among[rows.counts > 0],
            Diagnostics(),
        )
        fpc = [(key, whole.columns[key]) for key in as_list(self.fpc)]
        stages = make_stages(
            self._draws(whole, notes), fpc, among, used, self._remedy()
        )
        if not any(stage.rank for stage in stages):
            notes.add(
                SingularCovarianceWarning,
                "The design leaves no sampling variance: every stratum has one PSU, or "
                "by `fpc` is sampled in full. Merge strata, or leave `fpc` unset.",
            )
        return Design(stages, notes)

    def _estimate(
        self, G: MomentMatrix, rows: Rows, tuning: dict[str, Any]
    ) -> LongRunCovariance:
        design, S = self._once(rows, self._find_design), np.zeros((G.width, G.width))
        for stage in design.stages:
            terms = stage.deviations(G, rows.counts) * np.sqrt(stage.weights)[:, None]
            S += terms.T @ terms
        first = design.stages[0]
        details = {
            "n_strata_": first.n_groups,
            "n_psus_": first.n_units,
            "df_": design.df,
        }
        return LongRunCovariance(S / rows.n, {}, details, Diagnostics(design.notes))

    def _smooth(self, A: Array, rows: Rows, tuning: dict[str, Any]) -> Array:
        stages = self._once(rows, self._find_design).stages
        return np.sum([stage.smooth(A, rows.counts) for stage in stages], axis=0)

    def _degrees(self, rows: Rows, tuning: dict[str, Any]) -> tuple[float, float]:
        df = self._once(rows, self._find_design).df
        return max(df, 1), df

    def _units(self, rows: Rows, center: bool) -> tuple[int, str]:
        rank = sum(stage.rank for stage in self._once(rows, self._find_design).stages)
        # The deviations are free of the mean, so centring costs none of them.
        return rank + center, "PSUs beyond one per stratum"

    def _blocks(self, rows: Rows) -> Array:
        return self._draws(rows, Diagnostics())[0].units

    def _describe(self, rows: Rows, tuning: dict[str, Any]) -> str:
        design = self._once(rows, self._find_design)
        first, count = design.stages[0], len(design.stages)
        lonely = sum(int(stage.lonely.sum()) for stage in design.stages)
        return (
            f"survey, {first.n_units} PSUs in {first.n_groups} "
            f"{'strata' if first.n_groups > 1 else 'stratum'}, "
            f"{design.df} design degrees of freedom"
            + f", {count} stages" * (count > 1)
            + ", finite population correction" * bool(as_list(self.fpc))
            + f", {lonely} lonely ({self._remedy()})" * bool(lonely)
        )
