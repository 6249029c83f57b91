"""Poisson, logit and probit means by quasi-likelihood or with instruments."""

from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skgmm._data.dataset import Dataset
from skgmm._data.fixed_effects import Screen
from skgmm._data.level_basis import Regressors
from skgmm._data.roles import Roles, check_roles
from skgmm._glm.expected import expected_outcome, linked_index
from skgmm._glm.links import LINKS, Link, Residual
from skgmm._glm.mean_model import MeanModel
from skgmm._glm.screening import check_range, without_separated
from skgmm._linear.equation_columns import equation_columns
from skgmm._linear.regressor import RolesEstimator
from skgmm._utils.linalg import Array
from skgmm._utils.validation import as_list, choose, listing
from skgmm._utils.warnings import emit
from skgmm.base._predictions import LinearPrediction
from skgmm.base._spec import Spec
from skgmm.exceptions import DataWarning


@dataclass(repr=False, eq=False, kw_only=True)
class GeneralizedLinearGMM(RolesEstimator):
    """Counts, flows and shares: Poisson, logit and probit, with instruments or effects.

    The mean of y is a known function m of the index x'b + offset + effects, and nothing
    else is assumed of its distribution. Without instruments the estimate is the
    quasi-likelihood one, as in ``ppmlhdfe``, ``fepois`` and ``fracreg``. With them the
    moments are z(y - m) or z(y/m - 1), as in ``ivpoisson gmm``. It needs no start.

    Most fits need only `formula`, and `link` for a share. Add `offset` for an exposure,
    `errors` with instruments, `clusters` if rows are correlated, and
    ``inference="finite-sample"`` with many zeros.

    Parameters
    ----------
    formula : str, default=None
        The model as ``"y ~ w + [x ~ z]"`` or ``"y ~ w | firm + year | x ~ z"``.
    link : {"log", "logit", "probit"}, default="log"
        The mean is the exponential of the index, for any y of at least 0. Or it is its
        logistic or normal distribution function, for any y from 0 to 1.
    offset : column, default=None
        Is added to the index as it is. For an exposure, give its logarithm.
    errors : {"additive", "multiplicative"}, default="additive"
        Whether the instruments are unrelated to y - m, or to y/m - 1. The second suits
        an omitted variable in the index. Without instruments, and with the log link,
        it gives the gamma quasi-likelihood.
    clusters, inference
        As in :class:`~skgmm.GMMRegressor`.
    endogenous, instruments, exogenous, fit_intercept, categorical, missing
        As in :class:`GMMRegressor`.
    absorb, singletons, absorbed_dof
        As in :class:`GMMRegressor`, for the log link. The effects are concentrated out.
    weighting, initial_weight, moments, scored_moments, restrictions
        As in :class:`GMMRegressor`. Without instruments the first weight is the inverse
        information, so that one step gives the restricted quasi-likelihood estimate.
    kernel, bandwidth, covariance, weight_covariance, time, entity
        As in :class:`GMMRegressor`, but for "homoskedastic".
    weight_type, variance, leverage
        As in :class:`GMMRegressor`.
    scoring : {None, "deviance", "r2", "precision", "moments"}, default=None
        What ``score`` is. None is "deviance", the share of the Poisson or Bernoulli
        deviance that is explained, with a warning in a search that it cannot decide.
    max_iter : int, default=1000
        Limit on weighting steps, and on the optimiser's iterations in each.
    tol : float, default=1e-8
        Iteration ends once the estimate moves by less, in standard errors.

    Attributes
    ----------
    params_, std_errors_, cov_params_, param_names_, coef_, intercept_, fixed_effects_
        These and the others of :class:`GMMRegressor`, on the scale of the index.
    n_separated_ : int
        The number of rows that were left out because regressors or effects predict
        them perfectly, as when a level's outcomes are all zero.
    omitted_ : list of str
        The regressors that the other rows do not identify. They are absent from
        ``params_``, and zero in ``coef_``.

    References
    ----------
    Gourieroux, Monfort and Trognon (1984); Papke and Wooldridge (1996); Mullahy (1997);
    Windmeijer and Santos Silva (1997); Correia, Guimarães and Zylkin (2020, 2021).

    Examples
    --------
    >>> from skgmm import GeneralizedLinearGMM
    >>> from skgmm.datasets import load_grunfeld
    >>> frame = load_grunfeld(as_frame=True).frame
    >>> model = GeneralizedLinearGMM(
    ...     formula="invest ~ np.log(value) | firm + year", clusters="firm"
    ... ).fit(frame)
    >>> print(model.params_.round(3), model.std_errors_.round(3))
    [0.579] [0.213]
    """

    link: str = "log"
    offset: Any = None
    errors: str = "additive"
    tol: float = 1e-8

    _scores = "precision", "deviance", "r2", "moments"

    if TYPE_CHECKING:
        _link_: str = field(init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def make_spec(self, **options: Any) -> Spec[Residual]:
        link = LINKS[choose("link", self.link, [*LINKS])]
        errors = choose("errors", self.errors, ["additive", "multiplicative"])
        own = {"offset": self.offset, "own": Residual(link, errors)}
        spec = super().make_spec(**own | options)
        if spec.covariance.homoskedastic or spec.weight_covariance.homoskedastic:
            raise ValueError(
                'GeneralizedLinearGMM takes no "homoskedastic" `covariance` or '
                "`weight_covariance`: the variance of a count or a share moves with "
                "its mean, in a way that the model leaves open. Leave them unset."
            )
        return spec

    def _roles(self, data: Dataset) -> Roles:
        roles, *others = data.equations or self._system(data)
        if others:
            raise ValueError(
                f"GeneralizedLinearGMM takes one outcome; got {1 + len(others)}. Fit "
                "each alone."
            )
        return check_roles(roles, data.X.width, data.spec.restrictions is not None)

    def _screen(self, data: Dataset, spec: Spec[Residual]) -> Screen:
        held_out = not data.training and all(part is None for part in data.resample)

        def screen(
            data: Dataset, codes: list[Array], effects: list[Regressors]
        ) -> tuple[Dataset, Array]:
            link = spec.own.link
            if codes and link.name != "log":
                raise ValueError(_INCIDENTAL.format(link.name))
            roles = self._roles(data)
            return without_separated(data, codes, effects, roles, link, held_out)

        return screen

    def make_model(self, data: Dataset, settings: Spec[Residual]) -> MeanModel:
        roles, residual = self._roles(data), settings.own
        instrumented = roles.endogenous or roles.instruments
        if residual.errors == "additive" and not instrumented:
            residual = residual._replace(errors="score")
        if data.learnt["omitted"]:
            _refuse_by_position(data, roles, settings)
        robust = settings.variance == "misspecification-robust"
        if robust and data.spec.restrictions is not None and not instrumented:
            raise ValueError(
                'Without instruments, variance="misspecification-robust" takes no '
                '`restrictions`. Use variance="sandwich" with weighting="one-step", '
                "which holds even if they are false."
            )
        self._note_roles(data, roles)
        return MeanModel(data, roles, residual)

    def _expected_outcome(self, X: Any, y: Any = None, wanted: Any = True) -> Array:
        check_is_fitted(self)
        return expected_outcome(self, X, y, wanted)

    def _prediction(self, X: Any, memo: Any = None) -> LinearPrediction:
        return linked_index(self, X, memo)

    def _working(self, model: Any) -> tuple[Array, Array | float]:
        working = model.working(self.params_)
        return working.u[:, None], working.omega

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
        """Return D², the share of the deviance explained, or what `scoring` names.

        The deviance is Poisson's under the log link, and otherwise Bernoulli's. It is
        compared with that of the outcomes' mean.

        Parameters
        ----------
        X, y, sample_weight : array-like
            Held-out data, as in ``fit``. Rows without a prediction are left out.

        Returns
        -------
        float
            Higher is better.
        """
        searched = "link" in vars(self).get("_varied", ()) and self.link == "log"
        if searched and self._scoring() in (None, "deviance"):
            message = (
                "D² is Poisson's under the log `link`, and Bernoulli's under others, "
                'so it cannot compare them. Search with scoring="r2".'
            )
            emit([DataWarning(message)])
        return super().score(X, y, sample_weight)

    def _share_explained(
        self, observed: Array, predicted: Array, weights: Any
    ) -> float:
        if self._scoring() == "r2":
            return super()._share_explained(observed, predicted, weights)
        return _deviance_explained(LINKS[self._link_], observed, predicted, weights)


_INCIDENTAL = (
    "link={!r} takes no `absorb`: its effects cannot be concentrated out without "
    "biasing the coefficients, much so in short groups (incidental parameters). With "
    "many rows in each level, enter them as dummies, by C(...) or `categorical`. In a "
    "short panel, add each unit's means of the regressors (Mundlak), and use "
    "`clusters`."
)


def _refuse_by_position(data: Dataset, roles: Roles, settings: Spec[Any]) -> None:
    """Refuse options that would mean something else once regressors are omitted."""
    names = equation_columns(data, [roles], with_outcomes=False).params
    omitted = [names[j] for j in data.learnt["omitted"]]
    doubtful = {
        option: any(not isinstance(k, str) or k in omitted for k in as_list(keys))
        for option in ("moments", "scored_moments")
        if (keys := getattr(settings, option)) is not None
    }
    doubtful["restrictions"] = data.spec.restrictions is not None
    doubtful["initial_weight"] = not isinstance(settings.initial_weight, str)
    for option in compress(doubtful, doubtful.values()):
        raise ValueError(
            f"Separation or collinearity leaves {listing(omitted)} unidentified, and "
            f"`{option}` may refer to that. Remove it from the model, with any rows "
            f"that it predicts, or fit without `{option}`."
        )


def _deviance_explained(link: Link, y: Array, mean: Array, weights: Any) -> float:
    if y.shape != mean.shape or not np.isfinite(y).all():
        raise ValueError("The score needs one finite outcome in each row. Check y.")
    y, mean = y[:, 0], mean[:, 0]
    check_range(y, link, "y")
    if not np.ptp(y):
        raise ValueError(
            f"The outcome is {y[0]:g} in every row to score, so there is no deviance "
            "to explain. Use larger folds, or shuffle them."
        )
    own, null = (
        np.average(link.deviance(y, m), weights=weights)
        for m in (mean, np.average(y, weights=weights))
    )
    return float(1 - own / null)
