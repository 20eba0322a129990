"""Test mpi4py's executor, if mpi4py and `mpiexec` are installed."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from example_models import models
from tests.exact import assert_identical, sample


def main():
    from mpi4py.futures import MPIPoolExecutor

    here = models.Counter()
    with MPIPoolExecutor() as executor:
        spread = sample(models.black_box(here).model, 200, executor=executor)
    assert_identical(spread, sample(models.black_box().model, 200))
    assert here.calls < 20  # The caller evaluates only to check the workers.
    print("identical")


@pytest.mark.slow
def test_mpi_workers_give_the_same_draws():
    if not (importlib.util.find_spec("mpi4py") and shutil.which("mpiexec")):
        pytest.skip("needs MPI")
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py.futures", "-m", __name__]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout.split()[-1:]) == (0, ["identical"]), done.stderr


if __name__ == "__main__":
    main()
