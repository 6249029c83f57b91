"""Workers, Dask and checkpoints: the same numbers, however a run is spread or cut."""

import os
import signal
import sqlite3
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from models import iv, location_scale, nonlinear_iv, normal_sample, normal_smm, smm_iv
from threadpoolctl import threadpool_info

from skgmm.datasets import make_iv
from skgmm.exceptions import CheckpointError
from skgmm.resampling import bootstrap, monte_carlo

X, y = make_iv(200, random_state=0)
SAMPLE = normal_sample(200)


def dgp(rng):
    return make_iv(100, random_state=rng)


def study(dgp=dgp, **options):
    options = {"n_replications": 40, "random_state": 0} | options
    return monte_carlo(iv(), dgp, [0, 1], **options).replications["(1)"]["params"]


def leaving_a_trace(folder, func, *args):
    (folder / str(os.getpid())).touch()
    return func(*args)


def other_processes(folder):
    return {int(file.name) for file in folder.iterdir()} - {os.getpid()}


def slow_simulator(params, shocks, X):
    time.sleep(0.06)
    return location_scale(params, shocks, X)


@pytest.mark.slow
def test_slow_simulations_go_to_workers_and_cheap_ones_stay(tmp_path):
    expected = normal_smm(n_simulations=2).fit(SAMPLE)
    for simulator in (location_scale, slow_simulator):
        fit = normal_smm(
            simulator=partial(leaving_a_trace, tmp_path, simulator),
            n_simulations=2,
            n_jobs=2,
        ).fit(SAMPLE)
        assert np.array_equal(fit.cov_params_, expected.cov_params_)
        assert bool(other_processes(tmp_path)) == (simulator is slow_simulator)


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.slow
def test_results_do_not_depend_on_workers(backend):
    def everything(n_jobs):
        draws = [
            bootstrap(m, X, y, n_resamples=n, n_jobs=n_jobs, random_state=0).draws
            for m, n in [(iv(), 600), (smm_iv(n_simulations=2), 12)]
        ]
        return [
            *draws,
            study(n_jobs=n_jobs),
            smm_iv(n_simulations=3, n_jobs=n_jobs).fit(X, y).cov_params_,
        ]

    expected = everything(1)
    with joblib.parallel_config(backend=backend):
        assert all(map(np.array_equal, everything(2), expected))
    assert not np.array_equal(study(random_state=1), expected[2])


def single_threaded(rng):
    assert {pool["num_threads"] for pool in threadpool_info()} == {1}
    return dgp(rng)


@pytest.mark.slow
def test_replications_use_one_thread_each():
    with joblib.parallel_config(backend="loky", inner_max_num_threads=2):
        assert len(study(single_threaded, n_jobs=2, n_replications=8)) == 8


def dying_once(marker, parent, rng):
    time.sleep(0.02)
    if (
        os.getpid() != parent
        and rng.bit_generator.seed_seq.spawn_key == (25,)
        and not marker.exists()
    ):
        marker.touch()
        os._exit(1)
    return dgp(rng)


@pytest.mark.slow
def test_a_lost_process_costs_nothing(tmp_path):
    marker = tmp_path / "died"
    assert np.array_equal(
        study(partial(dying_once, marker, os.getpid()), n_jobs=2), study()
    )
    assert marker.exists()


@pytest.mark.slow
def test_dask_gives_the_same_results_and_survives_a_lost_worker(tmp_path):
    marker, traces = tmp_path / "died", tmp_path / "traces"
    traces.mkdir()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask", n_jobs=-1),
    ):
        fit = normal_smm(
            simulator=partial(leaving_a_trace, traces, location_scale), n_simulations=4
        ).fit(SAMPLE)
        draws = bootstrap(nonlinear_iv(), X, y, n_resamples=20, random_state=0).draws
        params = study(partial(dying_once, marker, os.getpid()))
    assert other_processes(traces)
    assert marker.exists()
    assert np.array_equal(fit.params_, normal_smm(n_simulations=4).fit(SAMPLE).params_)
    assert np.array_equal(
        draws, bootstrap(nonlinear_iv(), X, y, n_resamples=20, random_state=0).draws
    )
    assert np.array_equal(params, study())


class Counted:
    """Counts its calls, and kills the process outright at the last one allowed."""

    def __init__(self, func, limit=None):
        self.func, self.limit, self.calls = func, limit, 0

    def __call__(self, *args):
        self.calls += 1
        if self.limit:
            time.sleep(0.02 * (self.func is dgp))
            if self.calls == self.limit:
                os.kill(os.getpid(), signal.SIGKILL)
        return self.func(*args)


def killed_runs(folder, which):
    if which == "smm":
        normal_smm(
            simulator=Counted(location_scale, 400), checkpoint=f"{folder}/run"
        ).fit(SAMPLE)
    study(Counted(dgp, 30), checkpoint=f"{folder}/run")


def kill(folder, which):
    code = (
        "import sys; sys.path.append('..'); import test_parallel; "
        f"test_parallel.killed_runs({str(folder)!r}, {which!r})"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, check=False
    )
    assert run.returncode == -signal.SIGKILL


@pytest.mark.slow
def test_a_killed_fit_resumes_without_repeating_its_simulations(tmp_path):
    kill(tmp_path, "smm")
    whole, rest = Counted(location_scale), Counted(location_scale)
    expected = normal_smm(simulator=whole).fit(SAMPLE)
    fit = normal_smm(simulator=rest, checkpoint=tmp_path / "run").fit(SAMPLE)
    assert np.array_equal(fit.cov_params_, expected.cov_params_)
    # Only the set of 20 draws under way is lost, besides three checks of one draw.
    assert rest.calls <= whole.calls - 400 + 20 + 4
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    kill(tmp_path, "study")
    rest = Counted(dgp)
    assert np.array_equal(study(rest, checkpoint=tmp_path / "run"), study())
    assert rest.calls < 20


def test_unseeded_runs_resume_with_their_first_seed(tmp_path):
    def run():
        fit = smm_iv(
            random_state=None, n_starts=2, n_simulations=2, checkpoint=tmp_path / "fit"
        ).fit(X, y)
        return (
            fit.params_,
            fit.score(X, y),
            bootstrap(iv(), X, y, n_resamples=30, checkpoint=tmp_path / "draws").draws,
        )

    assert all(map(np.array_equal, run(), run()))


@pytest.mark.parametrize(
    "other",
    [
        lambda path: normal_smm(checkpoint=path).fit(SAMPLE[1:]),
        lambda path: normal_smm(checkpoint=path, random_state=1).fit(SAMPLE),
        lambda path: normal_smm(
            checkpoint=path, simulator=lambda p, e, X: 2 * p[0] + p[1] * e
        ).fit(SAMPLE),
        lambda path: normal_smm(
            lambda X, y: np.hstack([X, X**2, X**4]), checkpoint=path
        ).fit(SAMPLE),
        lambda path: study(checkpoint=path),
    ],
)
@pytest.mark.slow_cases
def test_another_problems_file_is_refused_and_kept(tmp_path, other):
    path = tmp_path / "run"
    normal_smm(checkpoint=path).fit(SAMPLE)
    stored = path.read_bytes()
    with pytest.raises(CheckpointError, match="different problem"):
        other(path)
    assert path.read_bytes() == stored


def test_another_studys_file_is_refused(tmp_path):
    study(checkpoint=tmp_path / "run")
    with pytest.raises(CheckpointError, match="other numbers"):
        study(lambda rng: make_iv(101, random_state=rng), checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b[:-1],
        lambda b: b[:40],
        lambda b: b"",
        lambda b: b"my thesis",
    ],
)
@pytest.mark.slow_cases
def test_a_damaged_file_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "run"
    study(checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(CheckpointError, match="truncated, damaged"):
        study(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_newer_format_is_refused(tmp_path):
    study(checkpoint=tmp_path / "run")
    database = sqlite3.connect(tmp_path / "run")
    database.execute("PRAGMA user_version = 99")
    database.close()
    with pytest.raises(CheckpointError, match="version 99.*Upgrade"):
        study(checkpoint=tmp_path / "run")
