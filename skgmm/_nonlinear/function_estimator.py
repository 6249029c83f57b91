"""The options of the estimators that search for the parameters of a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skgmm._callables.parameter_names import ParameterNames
from skgmm.base import MomentEstimator
from skgmm.base._spec import Spec


@dataclass(repr=False, eq=False, kw_only=True)
class FunctionEstimator(MomentEstimator):
    columns: Any = None
    entity: Any = None
    instruments: Any = None
    instrument_constant: bool = True
    start: Any = None
    named_params: bool = False
    bounds: Any = None
    calibrated: Any = None
    jacobian: Any = None
    optimizer: str | Callable[..., Any] = "auto"
    n_starts: int = 1
    n_jobs: int | None = None
    random_state: Any = None
    verbose: bool = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def named_params_(self) -> dict[Any, Any]:
        """The estimates as a dict like `start`, with arrays in their shapes."""
        check_is_fitted(self)
        if isinstance(names := self._names(), ParameterNames):
            return names.named(self.params_)
        return dict(zip(names, self.params_, strict=True))

    def make_spec(self, **options: Any) -> Spec[Any]:
        self._scoring()
        own = self._options("columns entity jacobian")
        own |= self._options("start named_params bounds calibrated")
        return super().make_spec(**own | options)
