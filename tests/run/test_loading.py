"""A call loads only the features that it uses. Each test needs a process of its own."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.checkpoint.routes import SAVED

PLAIN = """
import sys

import pymc as pm
import pymc_aims as pm_aims

with pm.Model():
    pm.Normal("y", pm.Normal("x"), observed=1.0)
    for _ in range(2):  # The second call reads the checkpoint.
        pm_aims.sample_aims(200, chains=1, random_seed=1, checkpoint=sys.argv[1])
features = ("pymc_aims.emulation", "pymc_aims.rare")
loaded = [name for name in sys.modules if name.startswith(features)]
assert not loaded, loaded
"""

EMULATED_CHECKPOINT = """
import sys

import pymc_aims as pm_aims
from example_models import models

assert "pymc_aims.emulation" not in sys.modules
kernel, model = pm_aims.Adaptive(effort=0.5), models.black_box().model
pm_aims.sample_aims(400, kernel, model=model, cores=1, checkpoint=sys.argv[1])
"""


def run_script(script, checkpoint):
    command = [sys.executable, "-c", script, str(checkpoint)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_plain_model_loads_no_emulation_or_rare_event_code(tmp_path):
    run_script(PLAIN, tmp_path / "run.npz")


def test_a_checkpoint_with_emulators_opens_without_a_budget(tmp_path):
    run_script(EMULATED_CHECKPOINT, shutil.copy(SAVED / "v6-emulated-finished.npz", tmp_path))
