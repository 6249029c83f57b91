"""How skgmm's objects are pickled, and how those of earlier releases are read."""

import copyreg
import inspect
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

__all__ = ["restore"]

FORMAT_VERSION = 2
_CLASSES: dict[str, type] = {}


def restore(path: str) -> Any:
    """Return an empty object of a public class, for ``pickle`` to fill.

    Pickles call this, so that they name no private module. You need not.

    Parameters
    ----------
    path : str
        The class, such as "skgmm.GMMRegressor".

    Returns
    -------
    object
    """
    if path not in _CLASSES:
        raise ValueError(f"This skgmm has no class {path}. Upgrade skgmm.")
    return object.__new__(_CLASSES[path])


def _reducer(path: str) -> Callable[[Any], Any]:
    return lambda instance: (restore, (path,), instance.__getstate__())


def publish(namespace: dict[str, Any]) -> None:
    """Make pickles name a module's classes by their public paths."""
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            path = f"{namespace['__name__']}.{name}"
            _CLASSES[path] = namespace[name]
            copyreg.pickle(namespace[name], _reducer(path))


def _from_format_1(state: dict[str, Any]) -> None:
    if "_state_" in state:
        fitted = state["_state_"] = dict(state["_state_"])
        fitted |= {f"score_{key}": v for key, v in fitted.pop("yardstick").items()}
        fitted["n"] = state["n_samples_"]
        state.setdefault("_seed_", 0)
        df = np.inf if fitted["df"] is None else fitted["df"]
        state["param_df_"] = np.full(len(state["params_"]), float(df))
        state["_reading_"] = {
            "weights": " weights" in fitted["conventions"]["Observations"]
        }


# Each brings the state of its format to the next format.
MIGRATIONS = {1: _from_format_1}


def option_defaults(estimator: Any) -> dict[str, Any]:
    """Return the default of each option of an estimator, its parents' among them."""
    return _defaults(type(estimator).__mro__[:-1])


@cache
def _defaults(classes: tuple[type, ...]) -> dict[str, Any]:
    return {
        name: option.default
        for owner in reversed(classes)
        if "__init__" in vars(owner)
        for name, option in inspect.signature(
            vars(owner)["__init__"]
        ).parameters.items()
        if option.default is not option.empty
    }


@lru_cache(maxsize=64)
def _option_names(constructor: Callable[..., None]) -> list[str]:
    options = list(inspect.signature(constructor).parameters.values())[1:]
    return sorted(
        o.name for o in options if o.kind not in (o.VAR_KEYWORD, o.VAR_POSITIONAL)
    )


def _plain(option: Any) -> Any:
    """Store a pandas Index as a list, which opens under any version of pandas."""
    if type(option) is dict:
        return {key: _plain(value) for key, value in option.items()}
    if type(option) in (list, tuple):
        return type(option)(map(_plain, option))
    return option.tolist() if hasattr(option, "get_level_values") else option


class StoredEstimator(BaseEstimator):
    """An estimator whose pickles open in every later release."""

    _format_version = FORMAT_VERSION

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add those of options that are estimators.

        Returns
        -------
        dict
        """
        # The same as scikit-learn's, which reads the signature anew at every clone.
        own, found = vars(self), dict[str, Any]()
        for name in _option_names(type(self).__init__):
            value = own[name] if name in own else getattr(self, name)
            if deep and hasattr(value, "get_params") and not isinstance(value, type):
                found |= {f"{name}__{k}": v for k, v in value.get_params().items()}
            found[name] = value
        return found

    def __getstate__(self) -> dict[str, Any]:
        options = _option_names(type(self).__init__)
        state = {k: _plain(v) if k in options else v for k, v in vars(self).items()}
        return {"_format_version": FORMAT_VERSION, **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        # Format 1 gave its number to fitted estimators only.
        version = state.pop("_format_version", 1)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, "
                f"and this skgmm reads up to {FORMAT_VERSION}. Upgrade skgmm."
            )
        for older in range(version, FORMAT_VERSION):
            MIGRATIONS[older](state)
        own = _option_names(type(self).__init__)
        newer = {
            name: value
            for name, value in option_defaults(self).items()
            if name in own or not hasattr(type(self), name)
        }
        self.__dict__.update(newer | state)

    def _replace_fitted(self, attributes: dict[str, Any]) -> None:
        """Swap all fitted attributes in one step, so that none is ever stale."""
        kept = {
            name: value
            for name, value in vars(self).items()
            if name[-1] != "_" or name[:2] == "__"
        }
        self.__dict__ = kept | attributes

    def _copy(self, **changes: Any) -> Self:
        """Return a shallow copy, fitted state included, with some changes."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), **changes)
        return twin
