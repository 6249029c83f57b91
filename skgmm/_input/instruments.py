"""The `instruments` option of the nonlinear estimators."""

from collections.abc import Mapping
from typing import Any

from skgmm._core.design import Design
from skgmm._core.instruments import ColumnInstruments, Instruments, MatrixInstruments
from skgmm._core.model import Basis
from skgmm._input.functions import calling, check_finite_moments, protected, read_output
from skgmm._input.sample import Sample, assign_roles
from skgmm._linalg import Array
from skgmm._options import locate
from skgmm._rows import Rows
from skgmm.covariance._base import require_square_memory


def constant_name(others: list[str]) -> str:
    name = "const"
    while name in others:
        name = "intercept" if name == "const" else name + "_"
    return name


def _aligned(A: Array, length: int, index: Array | None) -> Array:
    A = A[len(A) - length :]
    return A if index is None else A[index]


def matrix_instruments(
    A: Array, names: list[str], length: int, index: Array | None, rows: Rows
) -> MatrixInstruments:
    return MatrixInstruments(_aligned(A, length, index), rows, Basis.plain(names))


def _called(func: Any, X: Any, length: int, m: int) -> tuple[Array, list[str]]:
    with calling("instruments"):
        value = func(protected(X))
    A, names = read_output(value, "instruments")
    A = A[:, :, None] if A.ndim == 2 and m == 1 else A
    if A.ndim != 3 or A.shape[2] != m or not length <= len(A) <= len(X):
        raise ValueError(
            f"A function as `instruments` must return shape ({length}, q, {m}): for "
            "each row, one line per moment and one column per residual; got "
            f"{A.shape}."
        )
    names = names or [f"m{j}" for j in range(A.shape[1])]
    check_finite_moments(
        A[len(A) - length :].sum(axis=2), names, "instruments", "for X"
    )
    return A, names


def read_instruments(
    instruments: Any,
    constant: bool,
    sample: Sample,
    X: Any,
    residuals: list[str],
    length: int,
) -> Instruments:
    """Build the instruments of residuals that have `length` rows."""
    index, rows = sample.moment_rows(length, "residual_func")
    if callable(instruments):
        return matrix_instruments(
            *_called(instruments, X, length, len(residuals)), length, index, rows
        )
    table, given = sample.X, [instruments] * len(residuals)
    if isinstance(instruments, Mapping):
        places = locate("instruments", list(instruments), residuals, "residual")
        for missing in sorted(set(range(len(residuals))) - set(places)):
            raise ValueError(
                f"`instruments` has no list for the residual {residuals[missing]!r}. "
                "Give each residual one; an empty list means the constant alone."
            )
        for place, keys in zip(places, instruments.values(), strict=True):
            given[place] = keys
    lists = [
        assign_roles(table, dict(sample.labels), "instruments", keys) for keys in given
    ]
    if not (constant or all(lists)):
        raise ValueError(
            "With instrument_constant=False every residual needs `instruments`. Add "
            "some, or keep the constant."
        )
    require_square_memory(sum(map(len, lists)) + len(lists))
    used = list(dict.fromkeys(j for columns in lists for j in columns))
    values = _aligned(table.matrix(used), length, index)
    design = Design(list(values.T), rows, shifted=constant)
    design.hold()
    labels = [table.names[j] for j in used]
    labels.insert(0, constant_name(labels))
    lists = [[0] * constant + [1 + used.index(j) for j in columns] for columns in lists]
    if not used and (len(residuals) > 1 or residuals[0] != "u0"):
        return ColumnInstruments(design, lists, residuals)
    names = [
        labels[j] if len(residuals) == 1 else f"{residual}:{labels[j]}"
        for residual, columns in zip(residuals, lists, strict=True)
        for j in columns
    ]
    return ColumnInstruments(design, lists, names)
