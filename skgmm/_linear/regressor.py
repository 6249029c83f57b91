"""Linear instrumental-variable regression by GMM."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.base import RegressorMixin

from skgmm._data.dataset import Dataset, require_y
from skgmm._data.roles import ROLES, Roles, read_roles
from skgmm._linear.linear_estimator import LinearEstimator, has_outcome
from skgmm.base._spec import Spec


@dataclass(repr=False, eq=False, kw_only=True)
class RolesEstimator(RegressorMixin, LinearEstimator):
    """An estimator whose columns get their roles from three options, or a formula."""

    endogenous: Any = None
    instruments: Any = None
    exogenous: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # Instrumental variables give up fit for consistency.
        tags.regressor_tags.poor_score = self.instruments is not None or bool(
            self.formula
        )
        tags.target_tags.required = not has_outcome(self.formula)
        return tags

    score = LinearEstimator.score

    def make_spec(self, **options: Any) -> Spec[Any]:
        for role in ROLES if self.formula is not None else ():
            if getattr(self, role) is not None:
                raise ValueError(f"`formula` gives the roles. Leave `{role}` unset.")
        if isinstance(self.formula, Mapping):  # refused later, as no text
            options = {"formula": {"": self.formula}} | options
        return super().make_spec(**options)

    def _system(self, data: Dataset) -> list[Roles]:
        y = require_y(data)
        names = y.names if y.width > 1 else [""]
        return [
            read_roles(
                data, name, len(data.X.names) + a, self.__dict__, rest_is_exogenous=True
            )
            for a, name in enumerate(names)
        ]


@dataclass(repr=False, eq=False, kw_only=True)
class GMMRegressor(RolesEstimator):
    """Linear regression with instruments: OLS, 2SLS, LIML, Fuller and GMM.

    Instruments and labels are columns of X, given by name or index, so that
    pipelines and splitters keep them aligned. With no roles this is OLS. A y of
    several columns is a system of equations with common regressors. With no
    other options the results equal Stata's ``gmm`` and linearmodels' ``IVGMM``.

    Most fits need only `formula`, or else `endogenous`, `instruments` and `exogenous`.
    Add `absorb` for fixed effects, `clusters` or `kernel` if rows are correlated,
    ``missing="drop"`` for incomplete rows, and ``inference="finite-sample"`` in a small
    sample. ``weighting="one-step"`` gives 2SLS.

    Parameters
    ----------
    formula : str, default=None
        The model as ``"y ~ w + [x ~ z]"`` or ``"y ~ w | firm + year | x ~ z"``, in
        place of the three roles. It needs no y, and has an intercept unless it says 0.
        Terms may be lags such as ``L1.x``, or ``i(year, treated, ref=2005)``.
    endogenous : column or list of columns, default=None
        Regressors that may be correlated with the error. A column is a name, a
        position or an index level; a function of X may select them.
    instruments : column or list of columns, default=None
        Excluded instruments. Exogenous regressors instrument themselves.
    exogenous : column or list of columns, default=None
        Exogenous regressors. None takes every column that has no other role.
    absorb : column or list of columns, default=None
        Fixed effects to partial out, which replace the constant. ``"a^b"`` has a
        level for each pair, ``"a[x]"`` adds a slope on x for each level, and
        ``"a[[x]]"`` has those slopes alone.
    clusters : column or list of columns, default=None
        Labels of any type, for each way of clustering. ``"a^b"`` has a cluster for
        each pair.
    kernel : str or callable, default=None
        Setting this or `bandwidth` selects
        :class:`~skgmm.covariance.HACCovariance`, with its default for the other.
    missing : {"raise", "drop"}, default="raise"
        What happens to rows that lack a value which the model uses.
    inference : {"asymptotic", "dof", "finite-sample"}, default="asymptotic"
        "dof" applies n/(n-k), or the cluster factor, with t and F.
        "finite-sample" allows for the noise in the weight and in S, and for leverage.
    weighting : str, default="two-step"
        Also "one-step", which keeps `initial_weight` and so gives 2SLS; "iterated";
        "cue", which updates the weight continuously; "el" for empirical likelihood;
        and "et" for exponential tilting.
    bandwidth : float or str, default=None
        The number of lags, or a rule for it. With `kernel` alone the rule is
        "andrews", or "testing" under finite-sample inference.
    time : column, default=None
        Orders the rows. Where it repeats, an estimator of serial correlation
        sums the moments by period (Driscoll-Kraay).
    entity : column, default=None
        The unit of a panel. A formula's lags then stay within it, and go by `time`.
        It does not set `clusters`.
    covariance : "homoskedastic", "robust" or covariance object, default=None
        Estimates the moments' covariance S. None is robust, or clustered if
        `clusters` is set. An object is cloned, and tuned as
        ``covariance__bandwidth``.
    leverage : {None, "hc2", "hc3", "cr2", "cv3"}, default=None
        Undoes each row's or cluster's pull on its own residuals, and gives each
        parameter its own t distribution. With `clusters`, "hc2" is CR2 and "hc3" CV3.
    variance : str, default="sandwich"
        "sandwich" uses the last weight and S at the estimate. "efficient" is
        (D'S^-1 D)^-1 / n, and "last-weight" (D'WD)^-1 / n.
        "windmeijer" is the last with his correction for the estimated weight.
        "misspecification-robust" holds even if the moments are false.
    fit_intercept : bool, default=True
        Whether to add a constant, named "const", as regressor and instrument.
    singletons : {"drop", "keep"}, default="drop"
        What happens to rows that are alone in a level of an absorbed effect.
    absorbed_dof : {"nonnested", "rank"}, default="nonnested"
        How absorbed effects count in degrees of freedom: by the levels of those that
        are not nested in `clusters` and all slopes, or by the rank of their dummies.
    categorical : column or list of columns, default=None
        Columns to turn into dummies, in any role. Their levels are learnt in ``fit``.
    k_class : None, "liml", "fuller" or float, default=None
        A k-class estimator in place of GMM. A number is its kappa.
    fuller : float, default=1.0
        The constant of Fuller's estimator. Any other than 1 applies to "liml" too.
    initial_weight : {"auto", "identity", "diagonal"} or array-like, default="auto"
        The first weight. "auto" is (Z'Z/n)^-1 where there are instruments, and
        otherwise the identity. "diagonal" is the moments' inverse variances, at the
        estimate that this weight itself gives. An array must be positive semi-definite,
        in the order of ``moment_names_``; a data frame is read by its labels.
    weight_covariance : the same types, default=None
        Another estimator of S, used for the weight alone.
    weight_type : {"auto", "frequency", "sampling"}, default="auto"
        Whether `sample_weight` counts repeated rows, or scales each row by
        sqrt(w / mean w). "auto" counts, and warns of what look like survey weights.
    scoring : {None, "precision", "r2", "moments"}, default=None
        What ``score`` is: that of :func:`~skgmm.metrics.precision_scorer`, R², or that
        of :func:`~skgmm.metrics.moment_scorer`. None is R², with a warning under a
        kernel, under `moments`, and in a search that R² cannot decide.
    moments : names or indices, default=None
        The moments to fit. The others are still computed and shown.
    scored_moments : names or indices, default=None
        The moments that :func:`~skgmm.metrics.moment_scorer` judges. None takes
        all, fitted or not.
    restrictions : str, list of str, dict or tuple, default=None
        Linear equations such as ``"a = 2*b"``, ``{name: value}``, or ``(R, r)`` for
        ``R @ params = r``. The nonlinear estimators take all that ``wald_test`` does.
    max_iter : int, default=1000
        Limit on weighting steps, and on the optimiser's iterations in each.
    tol : float, default=1e-10
        Iteration ends once the estimate moves by less, in standard errors.

    Attributes
    ----------
    params_, std_errors_ : ndarray of shape (n_params,)
        Estimates and standard errors: intercept, exogenous, then endogenous. A
        parameter that is not identified has NaN as its standard error.
    cov_params_ : ndarray of shape (n_params, n_params)
        The estimates' covariance.
    param_df_ : ndarray of shape (n_params,)
        Degrees of freedom of each t statistic; infinite for the normal.
    kappa_ : float
        That of `k_class`, if it is set.
    multipliers_ : ndarray of shape (n_moments,)
        The Lagrange multipliers, if `weighting` is "el" or "et".
    param_names_, moment_names_ : list of str
        Moments are ordered intercept, exogenous, then excluded instruments.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        One entry per column of X, zero where the column is no regressor. With
        `formula` or `categorical`, one entry per regressor.
    coef_names_ : list of str
        What each entry of ``coef_`` multiplies.
    fixed_effects_ : dict
        With `absorb`, a dict for each effect from its levels to their values.
        Slopes have names such as ``"firm[[year]]"``.
    intercept_ : float or ndarray of shape (n_targets,)
        The constant.
    exogenous_, endogenous_, instruments_ : list of str
        The columns that took each role; in a system, a dict of such lists.
    moment_means_, moment_std_errors_ : ndarray of shape (n_moments,)
        The mean of every moment at the estimate, and its standard error.
    fitted_moments_ : ndarray of bool of shape (n_moments,)
        Which moments were fitted.
    jacobian_ : ndarray of shape (n_moments, n_params)
        D, the derivative of the mean moments. A numerical one is taken along any
        `restrictions`, and is NaN in the parameters that those determine.
    weight_matrix_, moment_covariance_ : ndarray of shape (n_moments, n_moments)
        The last weight W, zero for unfitted moments, and S at the estimate.
    covariance_estimator_ : object or None
        The covariance estimator, fitted to the fitted moments.
    bandwidth_ : float or None
        The bandwidth of S.
    objective_ : float
        g'Wg, without the factor n.
    n_samples_, n_iter_ : int
        Numbers of observations and of weighting steps.
    converged_ : bool
        Whether the first-order conditions hold at the estimate.
    history_ : list of dict
        Each step's "params", "objective", and the "bandwidth" of its weight.
    warnings_ : list of Warning
        What the fit warned of.

    References
    ----------
    Hansen (1982); Hansen, Heaton and Yaron (1996); Fuller (1977); Newey and Smith
    (2004); Windmeijer (2005); Bell and McCaffrey (2002).

    Examples
    --------
    >>> from skgmm import GMMRegressor
    >>> from skgmm.datasets import load_mroz
    >>> X, y = load_mroz(return_X_y=True, as_frame=True)
    >>> model = GMMRegressor(
    ...     endogenous="educ",
    ...     instruments=["motheduc", "fatheduc"],
    ...     exogenous=["exper", "expersq"],
    ... ).fit(X, y)
    >>> print(model.params_[-1].round(4), model.std_errors_[-1].round(4))
    0.0611 0.0332
    """

    k_class: str | float | None = None
    fuller: float = 1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def make_spec(self, **options: Any) -> Spec[Any]:
        return super().make_spec(**self._options("k_class fuller") | options)
