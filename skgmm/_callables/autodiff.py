"""Derivatives of users' JAX functions, in the form of complex steps.

The engine asks for a derivative by an imaginary part in the parameters, which passes
through weights, instruments and draws like any value. Here JAX pushes it forward.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numpy as np

from skgmm._utils.validation import optional_import

DOUBLE = 'Call jax.config.update("jax_enable_x64", True) before you make any JAX array'


def asks_for_jax(jacobian: Any) -> bool:
    return isinstance(jacobian, str) and jacobian.strip().lower() == "jax"


def differentiated(jacobian: Any, option: str, func: Any) -> Any:
    """Return a user's function of the parameters, ready for the `jacobian` option."""
    if not (asks_for_jax(jacobian) and callable(func)) or type(func) is _Differentiated:
        return func
    if not _jax().config.jax_enable_x64:
        raise ValueError(
            'jacobian="jax" needs double precision, and JAX is set to single precision '
            f"(float32), which is too rough for standard errors. {DOUBLE}."
        )
    return _Differentiated(None, option, func)


def _jax() -> Any:
    return optional_import("jax", 'jacobian="jax"', "jax")


def _set_double_precision() -> None:
    _jax().config.update("jax_enable_x64", True)


class _DoublePrecision:
    """Passes JAX's setting on to a worker process, before any array gets there."""

    def __reduce__(self) -> Any:
        return _set_double_precision, ()


def _kind(leaf: Any) -> str:
    return getattr(getattr(leaf, "dtype", None), "kind", "")


def _cast(value: Any, kind: type) -> Any:
    # JAX would sort the keys of a plain dict.
    return kind(value) if isinstance(value, dict) else value


class _Differentiated:
    """`func(params, ...)`, with complex arguments read as values and tangents."""

    def __init__(self, _: None, option: str, func: Callable[..., Any]) -> None:
        update_wrapper(self, func, updated=())
        self.option, self.func = option, func
        self._linear: tuple[Any, ...] = (None,)

    def __reduce__(self) -> Any:
        return _Differentiated, (_DoublePrecision(), self.option, self.func)

    def __call__(self, params: Any, *data: Any, **keywords: Any) -> Any:
        jax = _jax()
        params = jax.tree.map(jax.numpy.asarray, _cast(params, OrderedDict))
        if "c" not in map(_kind, jax.tree.leaves(params)):
            return self.func(_cast(params, dict), *data, **keywords)
        # A solution has a tangent too.
        leaves, tree = jax.tree.flatten((params, _cast(keywords, OrderedDict)))
        moving = {i: leaf for i, leaf in enumerate(leaves) if _kind(leaf) == "c"}

        def func(values: dict[int, Any]) -> Any:
            own, rest = tree.unflatten([values.get(i, v) for i, v in enumerate(leaves)])
            return _cast(self.func(_cast(own, dict), *data, **rest), OrderedDict)

        point = {i: leaf.real for i, leaf in moving.items()}
        tangent = {i: leaf.imag for i, leaf in moving.items()}
        try:
            found = self._pushed(func, point, tangent)
        except TypeError as error:
            raise TypeError(
                f'jacobian="jax" cannot differentiate `{self.option}`. Write it with '
                "jax.numpy on arrays, with jnp.where for `if`, and return arrays or a "
                f"dict of them. Or set jacobian=None. JAX said: {error}"
            ) from error
        return _cast(jax.tree.map(self._joined, *found), dict)

    def _pushed(self, func: Any, point: dict[int, Any], tangent: Any) -> Any:
        if self.option in ("simulator", "expected_moment_func"):
            return _jax().jvp(func, [point], [tangent])  # each call has other shocks
        # One call serves all the columns of a Jacobian.
        key = [np.asarray(leaf).tobytes() for leaf in point.values()]
        if (found := self._linear)[0] != key:
            found = self._linear = key, *_jax().linearize(func, point)
        return found[1], found[2](tangent)

    def _joined(self, value: Any, tangent: Any) -> Any:
        if (value := np.asarray(value)).dtype.kind != "f":
            return value
        if value.dtype != np.float64:
            raise ValueError(
                f'jacobian="jax" needs double precision, and `{self.option}` returned '
                f"{value.dtype}. {DOUBLE}, and cast nothing to single precision."
            )
        joined = value.astype(complex)
        joined.imag = tangent
        return joined
