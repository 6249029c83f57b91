"""The ways taken for large data against those for small data."""

import threading

import numpy as np
import pandas as pd
import pytest
from models import iv
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from skgmm._data import design, rows
from skgmm._data.columns import Columns
from skgmm._data.row_major import RowMajor
from skgmm._utils.threads import one_thread
from skgmm.covariance import HACCovariance, _hac, _kernels
from skgmm.datasets import make_time_series_iv

X, y = make_time_series_iv(45_000, random_state=0)
WEIGHTS = np.arange(len(y)) % 4


@pytest.mark.parametrize("kind", [None, "frequency", "sampling"])
@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize(
    "layout",
    [
        np.array,
        lambda A: pd.DataFrame(A, copy=False),
        lambda A: np.repeat(A, 2, axis=0)[::2],
    ],
)
def test_rows_used_where_they_lie_give_the_same(kind, shift, layout, monkeypatch):
    model = iv(instruments=[4, 1, 2], weight_type=kind or "auto")
    data = layout(X + shift), y + shift, kind and WEIGHTS
    model.fit(*data)
    expected = model.params_, model.std_errors_
    calls, squares = [], RowMajor.squares
    monkeypatch.setattr(
        RowMajor, "squares", lambda *args: calls.append(1) or squares(*args)
    )
    monkeypatch.setattr(design, "SMALL", 0)
    model.fit(*data)
    assert len(calls) == 4  # the design, S twice, and the robust first-stage F
    assert_allclose([model.params_, model.std_errors_], expected, rtol=1e-9)


def test_columns_that_leave_a_hole_are_not_read_as_one_matrix():
    assert RowMajor.of(Columns(X), [0, 1, 3, 4], y) is None
    assert RowMajor.of(Columns(np.asfortranarray(X)), range(5), y) is None
    assert RowMajor.of(Columns(X), [3, 4, 1, 2], y).order.tolist() == [2, 3, 0, 1]


@pytest.mark.parametrize(
    "bandwidth", [0, 1.5, 40, 19_000, 30_000.5, "andrews", "newey-west"]
)
@pytest.mark.filterwarnings("ignore::skgmm.exceptions.CovarianceWarning")
def test_a_bartlett_sum_in_blocks_equals_that_of_the_whole(bandwidth, monkeypatch):
    model = HACCovariance(bandwidth=bandwidth)
    expected = model.fit(X + 5).covariance_
    monkeypatch.setattr(_hac, "LARGE", 0)
    monkeypatch.setattr(_kernels, "DOUBLED", 0)
    monkeypatch.setattr(
        rows.MomentMatrix,
        "array",
        lambda G: G.block(slice(0, G.length)) if G.width == 1 else None,
    )
    assert_allclose(model.fit(X + 5).covariance_, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (9, 1), (40, 3)])
@pytest.mark.parametrize("width", [1, 2, 3, 6, 7, 16, 45])
def test_moving_sums_are_convolutions(order, shape, width):
    A = np.array(X[: shape[0], : shape[1]], order=order)
    expected = [np.convolve(column, np.ones(width)) for column in A.T]
    assert_allclose(rows.moving_sums(A, width).T, expected, atol=1e-13)


def blas_threads():
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("layout", [np.array, np.asfortranarray])
def test_blocks_go_to_threads_and_no_digit_depends_on_that(layout, monkeypatch):
    model, data = iv(weight_type="sampling"), (layout(X), y, 1 + WEIGHTS)
    expected = model.fit(*data).cov_params_
    seen, sum_in_threads = set(), rows.sum_in_threads

    def watched(func, items):
        return sum_in_threads(
            lambda item: seen.add(threading.get_ident()) or func(item), items
        )

    monkeypatch.setattr(design, "SMALL", 0)
    monkeypatch.setattr(rows, "RUN", 1)
    monkeypatch.setattr(rows, "sum_in_threads", watched)
    alone = model.fit(*data).cov_params_
    assert seen == {threading.get_ident()}
    with threadpool_limits(2):
        assert_array_equal(model.fit(*data).cov_params_, alone)
        assert len(seen) > 1
        # NumPy's error state reaches the threads, so the message is ours.
        with pytest.raises(ValueError, match="too large to square"):
            model.fit(data[0] * 1e200, y)
        assert blas_threads() == {2}
    assert_allclose(alone, expected, rtol=1e-9)


def test_the_last_to_leave_lifts_the_limit_on_threads():
    with threadpool_limits(2, user_api="blas"):
        first, second = one_thread(), one_thread()
        assert (first.__enter__(), second.__enter__()) == (2, 1)
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}
