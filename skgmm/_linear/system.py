"""Systems of linear equations, each with its own columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from skgmm._data.dataset import Dataset, require_y
from skgmm._data.roles import Roles, read_roles
from skgmm._linear.linear_estimator import LinearEstimator
from skgmm._utils.validation import listing, suggest
from skgmm.base._spec import Spec

KEYS = ["y", "exogenous", "endogenous", "instruments", "fit_intercept"]


@dataclass(repr=False, eq=False)
class SystemGMM(LinearEstimator):
    """Several linear equations at once: SUR, 3SLS and efficient system GMM.

    ``covariance="homoskedastic"`` gives 3SLS. For SUR, also list under each
    equation's "instruments" the regressors that only the others have; without
    them the equations are just identified, and the result is OLS.

    Most fits need only `equations`. Add `restrictions` to tie equations together, and
    `clusters` or `kernel` if rows are correlated.

    Parameters
    ----------
    equations : dict, default=None
        Each equation's name and a dict of its columns of X: "y", and any of
        "exogenous", "endogenous" and "instruments" (the excluded ones). It may
        override "fit_intercept". None regresses each column of y on all of X.
        Formulas may stand in for all of the dicts.
    restrictions
        As in :class:`GMMRegressor`, with names such as ``"demand:price"``.
    clusters, kernel
        For correlated rows, as in :class:`~skgmm.GMMRegressor`.
    formula : dict, default=None
        Each equation's name and its formula, in place of `equations`.
    fit_intercept : bool, default=True
        Whether each equation has a constant.
    absorb, singletons, absorbed_dof, categorical, missing, scoring
        As in :class:`GMMRegressor`. Every equation absorbs the same effects.
    weighting, initial_weight, weight_covariance
        How the moments are weighted, as in :class:`GMMRegressor`.
    bandwidth, covariance, time, entity, weight_type
        How their covariance is estimated, as in :class:`GMMRegressor`.
    moments, scored_moments, variance, inference, leverage
        As in :class:`GMMRegressor`, which also lists the shared attributes.
    max_iter : int, default=1000
        Limit on weighting steps, and on the optimiser's iterations in each.
    tol : float, default=1e-10
        Iteration ends once the estimate moves by less, in standard errors.

    Attributes
    ----------
    param_names_ : list of str
        Names such as "demand:price", which `restrictions` can tie together.
    coef_ : ndarray of shape (n_equations, n_features)
        One entry per column of X, zero where the column is no regressor.

    References
    ----------
    Hansen (1982).

    Examples
    --------
    >>> from skgmm import SystemGMM
    >>> from skgmm.datasets import load_mroz
    >>> frame = load_mroz(as_frame=True).frame
    >>> equations = {
    ...     "hours": {"y": "hours", "endogenous": "lwage", "instruments": "exper"},
    ...     "wage": {"y": "lwage", "exogenous": ["educ", "exper"]},
    ... }
    >>> SystemGMM(equations).fit(frame).param_names_
    ['hours:const', 'hours:lwage', 'wage:const', 'wage:educ', 'wage:exper']
    """

    equations: Mapping[str, Mapping[str, Any]] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.equations is None and self.formula is None
        return tags

    def make_spec(self, **options: Any) -> Spec[Any]:
        return super().make_spec(**{"formula": self._formulas()} | options)

    def _formulas(self) -> dict[str, Any]:
        if self.formula is not None and self.equations is not None:
            raise ValueError("Give `equations` or `formula`, but not both.")
        if self.formula is not None and not isinstance(self.formula, Mapping):
            return {"": self.formula}
        given = self.formula or self.equations
        entries = given.items() if isinstance(given, Mapping) else ()
        texts = {str(name): text for name, text in entries if isinstance(text, str)}
        if (texts or self.formula is not None) and len(texts) < max(len(entries), 1):
            raise ValueError(
                "Give every equation a formula, as in {'demand': 'quantity ~ [price ~ "
                "cost]'}, or give each a dict of columns in `equations`."
            )
        return texts

    def _system(self, data: Dataset) -> list[Roles]:
        X = data.X
        shared = {"fit_intercept": self.fit_intercept}
        if self.equations is None:
            y = require_y(data, "Or give `equations`.")
            names = y.names if y.width > 1 else [""]
            return [
                read_roles(data, name, len(X.names) + a, shared, True)
                for a, name in enumerate(names)
            ]
        if not isinstance(self.equations, Mapping) or not self.equations:
            raise ValueError(
                "`equations` must be a dict such as {'demand': {'y': 'quantity', "
                "'endogenous': ['price'], 'instruments': "
                f"['cost']}}}}; got {self.equations!r}."
            )
        system = []
        for name, options in self.equations.items():
            for key in options if isinstance(options, Mapping) else ():
                if key not in KEYS:
                    raise ValueError(
                        f"The equation {name!r} has the key {key!r}; the keys are "
                        f"{listing(KEYS)}.{suggest(key, KEYS)}"
                    )
            target = (
                X.locate("y", options.get("y")) if isinstance(options, Mapping) else []
            )
            if len(target) != 1 or not str(name):
                raise ValueError(
                    f"The equation {name!r} needs a name and a dict whose 'y' is one "
                    "column of X."
                )
            system.append(
                read_roles(data, str(name), target[0], shared | dict(options), False)
            )
        return system
