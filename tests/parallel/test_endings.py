"""However a run ends, it leaves no process and no file but its checkpoint."""

import ctypes
import math
import multiprocessing
import os
import signal
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import psutil
import pytest

import pymc_aims as pm_aims
from example_models import models
from pymc_aims.checkpoint import recognition, resuming, storage
from pymc_aims.parallel.verification import ExpectedValues
from pymc_aims.parallel.watchdog_process import kill_trees
from tests.exact import sample
from tests.parallel.waiting import PATIENCE, alive, eventually

FORK = multiprocessing.get_context("fork")
LIGHT = pm_aims.Adaptive(effort=0.3, starts=0)


def has_saved_a_level(path):
    """Return whether the checkpoint holds a finished level.

    If it does not, pause, so that a busy caller can write one before the chains have finished.
    """
    if path.exists() and any(each.chain.statistics for each in storage.read(path)[1]):
        return True
    time.sleep(0.02)
    return False


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize(
    ("where", "ending"),
    [
        *((where, signal.SIGINT) for where in ("here", "chains")),
        *((where, signal.SIGTERM) for where in ("here", "chains")),
        *((where, signal.SIGKILL) for where in ("spare cores", "executor")),
    ],
)
def test_a_run_that_ends_while_its_solver_hangs_leaves_nothing_behind(where, ending, tmp_path):
    folder, hung = tmp_path / "files", tmp_path / "hung"
    folder.mkdir()
    calls = []

    def hook(beta):
        calls.append(None)
        if len(calls) >= 600 and has_saved_a_level(folder / "run.npz"):
            subprocess.Popen(["sleep", "1000"], start_new_session=True)
            hung.touch()
            ctypes.PyDLL(None).sleep(1000)  # This call holds the GIL.

    def run():
        tempfile.tempdir = str(folder)
        options = {
            "here": {},
            "chains": {"cores": 2},
            "spare cores": {"cores": 2, "chains": 1},
            "executor": {"executor": ProcessPoolExecutor(2, FORK)},
        }[where]
        model = models.black_box(hook).model
        with pytest.warns(pm_aims.AIMSWarning, match="interrupted"):
            sample(model, 300, LIGHT, checkpoint=folder / "run.npz", mp_ctx="fork", **options)

    caller = FORK.Process(target=run)
    caller.start()
    assert eventually(hung.exists)
    started = psutil.Process(caller.pid).children(recursive=True)
    try:
        os.kill(caller.pid, ending)
        caller.join(PATIENCE)
        assert caller.exitcode == (0 if ending == signal.SIGINT else -ending)
        assert eventually(lambda: not any(map(alive, started)))
    finally:
        caller.kill()
        kill_trees(started)
    left = {path.name for path in folder.iterdir()} - {path.name for path in folder.glob("tmp*")}
    # The source files that PyTensor generates, named tmp*, are not counted.
    assert left == {"run.npz"}


@pytest.mark.parametrize("at", [560, 1500])
def test_a_killed_run_repeats_no_finished_batch(at, tmp_path, monkeypatch):
    # Save after every batch.
    monkeypatch.setattr("pymc_aims.checkpoint.saving.QUICK_SAVE_SECONDS", math.inf)

    def run(counter, **options):
        return sample(models.black_box(counter).model, 300, LIGHT, **options)

    dying = models.Counter(at, lambda: os.kill(os.getpid(), signal.SIGKILL))
    caller = FORK.Process(target=run, args=[dying], kwargs={"checkpoint": tmp_path / "a"})
    caller.start()
    caller.join(PATIENCE)
    sizes = []
    with pytest.MonkeyPatch.context() as patch:
        evaluate = resuming.ModelTarget.log_likelihood
        patch.setattr(
            resuming.ModelTarget,
            "log_likelihood",
            lambda self, x, seeds: sizes.append(len(x)) or evaluate(self, x, seeds),
        )
        run(None)
    finished = max(n for n in (sum(sizes[:k]) for k in range(len(sizes))) if n < at)
    counter = models.Counter()
    run(counter, checkpoint=tmp_path / "a")
    assert (
        0
        < counter.calls - (sum(sizes) - finished)
        <= recognition.MAX_BLACK_BOX_CHECKS + ExpectedValues.N_POINTS
    )


@pytest.mark.parametrize("options", [{"cores": 2}, {"cores": 2, "chains": 1}], ids=str)
def test_what_a_simulator_prints_arrives(options, tmp_path):
    def hook(beta):
        time.sleep(1e-3)
        if beta[0] > 3:
            print("from Python")
            ctypes.CDLL(None).puts(b"from C")
            with (tmp_path / "tally").open("a") as file:
                file.write("x")

    def run():
        with (tmp_path / "log").open("w") as log, pytest.MonkeyPatch.context() as patch:
            os.dup2(log.fileno(), 1)
            patch.setattr("sys.stdout", log)
            sample(models.black_box(hook).model, 100, LIGHT, mp_ctx="fork", **options)
            ctypes.CDLL(None).fflush(None)

    caller = FORK.Process(target=run)
    caller.start()
    caller.join(PATIENCE)
    log, printed = (tmp_path / "log").read_text(), (tmp_path / "tally").stat().st_size
    assert log.count("from Python") == log.count("from C") == printed > 0


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_ends_the_solvers_of_an_executor_and_leaves_it_usable(tmp_path):
    main, calls, pressed = os.getpid(), [], []

    def hook(beta):
        calls.append(None)
        if len(calls) >= 600 and not pressed and has_saved_a_level(tmp_path / "run.npz"):
            pressed.append(True)
            solver = subprocess.Popen(["sleep", "1000"])
            (tmp_path / str(solver.pid)).touch()
            os.kill(main, signal.SIGINT)
            solver.wait()

    model = models.black_box(hook).model
    with ProcessPoolExecutor(1, FORK) as executor:
        with pytest.warns(pm_aims.AIMSWarning, match="interrupted"):
            sample(model, 300, LIGHT, executor=executor, checkpoint=tmp_path / "run.npz")
        assert executor.submit(abs, -1).result(PATIENCE) == 1
    (solver,) = tmp_path.glob("[0-9]*")
    assert not psutil.pid_exists(int(solver.name))


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_leaves_no_copy_of_the_model(tmp_path, monkeypatch):
    def hook(beta):
        time.sleep(1e-3)
        if list(tmp_path.glob("*.model")):
            with suppress(FileExistsError):
                (tmp_path / "pressed").touch(exist_ok=False)
                os.kill(main, signal.SIGINT)

    main = os.getpid()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with warnings.catch_warnings(action="ignore"), suppress(KeyboardInterrupt):
        sample(models.black_box(hook).model, cores=4, mp_ctx="fork")
    assert (tmp_path / "pressed").exists()
    assert not list(tmp_path.glob("*.model"))
