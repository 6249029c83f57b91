"""A checkpoint gives back the work of its own run, and blocks no other."""

import models
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV

from skgmm._utils.checkpoint import Checkpoint
from skgmm._utils.memory import container_limits
from skgmm.datasets import make_iv
from skgmm.exceptions import CheckpointError, ReplicationWarning
from skgmm.resampling import bootstrap, monte_carlo

X, Y = make_iv(200, random_state=0)


def dgp(rng):
    return make_iv(100, random_state=rng)


RUNS = {
    "bootstrap": lambda model=None, **options: (
        bootstrap(model or models.iv(), X, Y, n_resamples=5, **options).draws
    ),
    "study": lambda model=None, **options: monte_carlo(
        model or models.iv(), dgp, [0, 1], n_replications=3, **options
    )["n_failed" if model else "bias"],
    "smm": lambda **options: (
        models.smm_iv(n_simulations=2, **options).fit(X, Y).params_
    ),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState])
@pytest.mark.slow_cases
def test_generators_are_told_apart(run, generator, tmp_path):
    def result(seed):
        return RUNS[run](random_state=generator(seed), checkpoint=tmp_path / "a.db")

    assert_array_equal(result(1), result(1))
    with pytest.raises(CheckpointError, match="random_state"):
        result(2)


def test_a_misspelt_run_does_not_claim_the_file(tmp_path):
    wrong = models.iv(moments="z33")
    with pytest.raises(ValueError, match="z33"):
        RUNS["bootstrap"](wrong, checkpoint=tmp_path / "bootstrap")
    with pytest.warns(ReplicationWarning, match="z33"):
        RUNS["study"](wrong, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="z33"):
        RUNS["smm"](moments="z33", checkpoint=tmp_path / "smm")
    for name, run in RUNS.items():
        assert_array_equal(
            run(random_state=0, checkpoint=tmp_path / name), run(random_state=0)
        )


def test_a_run_cannot_write_to_a_file_that_another_has_taken(tmp_path):
    first, second = Checkpoint(tmp_path / "a.db"), Checkpoint(tmp_path / "a.db")
    first.claim("bootstrap", {"X": 1}, 0)
    second.claim("bootstrap", {"X": 2}, 0)
    with pytest.raises(CheckpointError, match="another run"):
        first.put({"result": np.ones(1)})


def test_a_shortage_of_memory_stops_the_run_and_is_not_stored(tmp_path):
    calls, options = [], {"n_replications": 20, "random_state": 0}

    def counted(rng, limit=99):
        calls.append(1)
        if len(calls) > limit:
            raise MemoryError
        return dgp(rng)

    right = monte_carlo(models.iv(), dgp, [0, 1], **options)
    options["checkpoint"] = tmp_path / "a.db"
    with pytest.raises(MemoryError):
        monte_carlo(models.iv(), lambda rng: counted(rng, 8), [0, 1], **options)
    calls.clear()
    assert_array_equal(
        monte_carlo(models.iv(), counted, [0, 1], **options)["rmse"], right["rmse"]
    )
    assert len(calls) == 1 + 12


@pytest.mark.filterwarnings("ignore:.*cannot compare fits")
@pytest.mark.slow
def test_each_fit_of_a_search_resumes_from_its_own_file(tmp_path):
    calls = []

    def simulator(params, shocks, X):
        calls.append(1)
        return params[0] + params[1] * shocks

    model = models.normal_smm(
        simulator=simulator, checkpoint=tmp_path / "fit.db", random_state=None
    )
    grid = {"moment_func": [models.powers, lambda X, y: np.hstack([X, np.abs(X)])]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise")
    scores, first = (
        search.fit(models.normal_sample()).cv_results_["mean_test_score"],
        len(calls),
    )
    assert_array_equal(
        search.fit(models.normal_sample()).cv_results_["mean_test_score"], scores
    )
    assert len(calls) - first < first / 5
    assert len(list(tmp_path.iterdir())) == 1 + 5


@pytest.mark.parametrize("kind", ["arrow", "sparse"])
def test_tables_with_dates_and_sparse_matrices_are_recognised(kind, tmp_path):
    def run(X):
        days = (
            pd.DataFrame(X)
            .add_prefix("c")
            .assign(day=pd.date_range("2000", periods=200))
        )
        data = pa.Table.from_pandas(days) if kind == "arrow" else sparse.csr_array(X)
        model = models.iv(time="day" if kind == "arrow" else None)
        return bootstrap(
            model, data, Y, n_resamples=3, checkpoint=tmp_path / "a.db"
        ).draws

    assert_array_equal(run(X), run(X))
    with pytest.raises(CheckpointError, match="differs in X"):
        run(X + 1)


@pytest.mark.parametrize(
    ("groups", "files", "limits"),
    [
        (
            "0::/pod/app",
            {"pod/app/memory.max": "max", "pod/memory.max": "4000"},
            [4000],
        ),
        ("0::/outside", {"memory.max": "500\n"}, [500]),
        ("3:cpu:/a\n2:memory:/a", {"memory/a/memory.limit_in_bytes": "70"}, [70]),
        ("0::/", {}, []),
    ],
)
def test_a_containers_memory_limit_is_read(groups, files, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limits(tmp_path) == limits
