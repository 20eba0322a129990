"""Executors and Dask give the same draws as a single process, and faulty workers are noticed."""

import multiprocessing
import os
import pickle
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import loky
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from threadpoolctl import threadpool_info

import pymc_aims as pm_aims
from example_models import models, shapes
from pymc_aims.parallel import worker
from pymc_aims.parallel.dispatcher import chunk_sizes
from pymc_aims.parallel.pool import MIN_CHUNK_SECONDS
from pymc_aims.parallel.verification import ExpectedValues
from pymc_aims.target.likelihood import BatchError
from tests.exact import assert_identical, sample

FORK = multiprocessing.get_context("fork")


def sample_cheaply(model, **options):
    return sample(model, 200, pm_aims.Adaptive(effort=0.3), chains=1, **options)


@pytest.fixture(scope="module")
def client():
    """Yield a Dask client with two local workers."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: ProcessPoolExecutor(3, FORK),
        lambda: ThreadPoolExecutor(2),
        lambda: loky.ProcessPoolExecutor(2),
    ],
    ids=["processes", "threads", "loky"],
)
def test_any_executor_gives_the_same_draws_of_a_simulator(build):
    model = shapes.noisy_simulator().model
    with build() as executor:
        assert_identical(sample_cheaply(model), sample_cheaply(model, executor=executor))


def test_the_model_reaches_each_worker_once(tmp_path, monkeypatch):
    def loads(payload):
        with (tmp_path / "loads").open("a") as file:
            print(os.getpid(), file=file)
        return pickle.loads(payload)

    monkeypatch.setattr(worker, "pickle", SimpleNamespace(loads=loads))
    with ProcessPoolExecutor(3, FORK) as executor:
        sample_cheaply(models.black_box().model, executor=executor)
    loads = (tmp_path / "loads").read_text().split()
    assert 1 < len(loads) == len(set(loads))


def test_workers_that_share_no_disk_are_sent_the_model(monkeypatch):
    monkeypatch.setattr(worker.os, "access", lambda path, mode: not str(path).endswith(".model"))
    model = models.line().model
    with ProcessPoolExecutor(2, FORK) as executor:
        assert_identical(sample_cheaply(model), sample_cheaply(model, executor=executor))


def test_a_pool_worker_that_dies_is_an_error():
    model = models.black_box(models.Counter(100, lambda: os._exit(1))).model
    with (
        ProcessPoolExecutor(2, FORK) as executor,
        pytest.raises(RuntimeError, match=r"worker.*died"),
    ):
        sample_cheaply(model, executor=executor)


@pytest.mark.xdist_group("dask")
def test_dask_gives_the_same_draws_of_a_simulator(client):
    model = shapes.noisy_simulator().model
    assert_identical(sample_cheaply(model), sample_cheaply(model, executor=client))
    assert not any(client.run(lambda: len(worker.PAYLOADS)).values())


@pytest.mark.xdist_group("dask")
def test_a_dask_worker_killed_in_mid_batch_changes_nothing(client, tmp_path):
    def die_once():
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    survived = sample_cheaply(
        models.black_box(models.Counter(300, die_once)).model, executor=client
    )
    assert (tmp_path / "killed").exists()
    assert_identical(survived, sample_cheaply(models.black_box().model))


@pytest.mark.xdist_group("dask")
def test_an_exception_on_dask_shows_the_values_and_can_be_resumed(client, tmp_path):
    def licensed(beta):
        if beta[0] > 3 and not (tmp_path / "licence").exists():
            raise OSError("no licence")

    model, path = models.black_box(licensed).model, tmp_path / "run.npz"
    with pytest.raises(RuntimeError, match=r"(?s)no licence.*at beta=\[ ?[3-9]"):
        sample_cheaply(model, executor=client, checkpoint=path)
    (tmp_path / "licence").touch()
    assert_identical(sample_cheaply(model), sample_cheaply(model, executor=client, checkpoint=path))


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("home", ["a function", "a notebook"])
def test_a_wrapped_function_reaches_workers_that_cannot_import_it(client, home, monkeypatch):
    @wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
    def simulate(beta):
        return beta**3 + beta

    if home == "a notebook":
        simulate._FromFunctionOp__fn.__module__ = "__main__"
        monkeypatch.setattr(sys.modules["__main__"], "simulate", simulate, raising=False)
    with pm.Model() as model:
        pm.Normal("y", simulate(pm.Normal("beta", shape=2)), 0.5, observed=[1.0, -1.0])
    assert_identical(sample_cheaply(model), sample_cheaply(model, executor=client))


@given(st.integers(1, 5000), st.integers(1, 200), st.floats(1e-7, 100))
def test_chunks_cover_the_batch_and_leave_no_worker_idle(n, count, seconds):
    sizes = list(chunk_sizes(n, count, seconds, MIN_CHUNK_SECONDS))
    assert sum(sizes) == n
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] <= -(-n // count)
    assert sizes[-1] == 1 or sizes[-1] * seconds <= MIN_CHUNK_SECONDS


def test_workers_that_miss_a_setting_are_refused(monkeypatch):
    with ProcessPoolExecutor(2, FORK) as executor:
        sample_cheaply(models.black_box().model, executor=executor)
        monkeypatch.setattr(models, "DESIGN", 1.001 * models.DESIGN)
        with pytest.raises(RuntimeError, match=r"(?s)another likelihood.*start new workers"):
            sample_cheaply(models.black_box().model, executor=executor)


def test_a_check_that_raises_passes_on_none_of_its_results():
    def run(method, x, seeds):
        error = BatchError("The solver raised at the second point.")
        error.done = {0: np.zeros(1)}
        raise error

    expected = ExpectedValues(np.zeros((2, 1)), None, np.zeros((2, 1)), 0.0)
    with pytest.raises(BatchError, match="second point") as raised:
        expected.check(SimpleNamespace(run=run))
    assert not raised.value.done


@pytest.mark.parametrize("kind", ["threads", "Dask's threads"])
def test_threads_leave_the_users_class_as_it_was(kind):
    class Hook:
        def __call__(self, beta):
            pass

    before, model = dict(vars(Hook)), models.black_box(Hook()).model
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc"}
    with ThreadPoolExecutor(2) if kind == "threads" else Client(**options) as executor:
        assert_identical(sample_cheaply(model), sample_cheaply(model, executor=executor))
    assert vars(Hook)["__call__"] is before["__call__"]


@pytest.mark.parametrize(("blas_cores", "threads"), [(None, 1), (4, 2)])
def test_blas_cores_are_shared_among_the_workers(blas_cores, threads, tmp_path):
    main = os.getpid()

    def note(beta):
        if os.getpid() != main and not any(tmp_path.iterdir()):
            (tmp_path / str(max(pool["num_threads"] for pool in threadpool_info()))).touch()

    with ProcessPoolExecutor(2, FORK) as executor:
        sample_cheaply(models.black_box(note).model, executor=executor, blas_cores=blas_cores)
    assert [path.name for path in tmp_path.iterdir()] == [str(threads)]


def test_workers_that_differ_only_near_the_posterior_are_refused():
    main = os.getpid()

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def simulate(x):
        return np.asarray(x + 0.01 * (x > 3.5 and os.getpid() != main))

    with pm.Model() as model:
        pm.Normal("y", simulate(pm.Normal("x")), 0.1, observed=4.5)
    with (
        ProcessPoolExecutor(2, FORK) as executor,
        pytest.raises(RuntimeError, match="another likelihood"),
    ):
        sample_cheaply(model, executor=executor)
