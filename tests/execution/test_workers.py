import multiprocessing
import os
import pickle
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import loky
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py

import pymc_aims as pm_aims
from pymc_aims.execution import workers
from tests.cases import models, shapes
from tests.exact import assert_identical, sample

FORK = multiprocessing.get_context("fork")


def light(model, **options):
    return sample(model, 200, pm_aims.Adaptive(effort=0.3), chains=1, **options)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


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
        assert_identical(light(model), light(model, executor=executor))


def test_the_model_reaches_each_worker_once(tmp_path, monkeypatch):
    def loads(payload):
        with (tmp_path / "loads").open("a") as file:
            print(os.getpid(), file=file)
        return pickle.loads(payload)

    monkeypatch.setattr(workers, "pickle", SimpleNamespace(loads=loads))
    with ProcessPoolExecutor(3, FORK) as executor:
        light(models.black_box().model, executor=executor)
    loads = (tmp_path / "loads").read_text().split()
    assert 1 < len(loads) == len(set(loads))


def test_workers_that_share_no_disk_are_sent_the_model(monkeypatch):
    monkeypatch.setattr(workers.os, "access", lambda path, mode: not str(path).endswith(".model"))
    model = models.line().model
    with ProcessPoolExecutor(2, FORK) as executor:
        assert_identical(light(model), light(model, executor=executor))


def test_a_pool_worker_that_dies_is_an_error():
    model = models.black_box(models.Counter(100, lambda: os._exit(1))).model
    with (
        ProcessPoolExecutor(2, FORK) as executor,
        pytest.raises(RuntimeError, match=r"worker.*died"),
    ):
        light(model, executor=executor)


@pytest.mark.xdist_group("dask")
def test_dask_gives_the_same_draws_of_a_simulator(client):
    model = shapes.noisy_simulator().model
    assert_identical(light(model), light(model, executor=client))
    assert not any(client.run(lambda: len(workers.PAYLOADS)).values())


@pytest.mark.xdist_group("dask")
def test_a_dask_worker_killed_in_mid_batch_changes_nothing(client, tmp_path):
    def die_once():
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    survived = light(models.black_box(models.Counter(300, die_once)).model, executor=client)
    assert (tmp_path / "killed").exists()
    assert_identical(survived, light(models.black_box().model))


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
    assert_identical(light(model), light(model, executor=client))


@given(st.integers(1, 5000), st.integers(1, 200), st.floats(1e-7, 100))
def test_chunks_cover_the_batch_and_leave_no_worker_idle(n, count, seconds):
    sizes = list(workers.chunk_sizes(n, count, seconds, workers.SHORTEST_CHUNK))
    assert sum(sizes) == n
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] <= -(-n // count)
    assert sizes[-1] == 1 or sizes[-1] * seconds <= workers.SHORTEST_CHUNK
