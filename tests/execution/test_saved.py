"""The checkpoints that releases wrote still open. Never regenerate the saved files."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from pymc_aims.execution import resuming, storage
from tests.cases import models
from tests.exact import assert_solves
from tests.execution.routes import ROUTES, SAVED, contents

EXACT = [f"v6-{name}" for name in ROUTES if name != "emulated"]


def route_of(stem):
    return ROUTES[stem.partition("-")[2]]


def copied(stem, state, folder):
    return Path(shutil.copy(SAVED / f"{stem}-{state}.npz", folder))


@pytest.mark.parametrize("stem", EXACT)
def test_a_finished_run_returns_what_it_holds(stem, tmp_path):
    route, path = route_of(stem), copied(stem, "finished", tmp_path)
    model, before = route.build().model, storage.read(path)[1]
    for _ in range(2):
        found = contents(route.sample(model, path))
        with np.load(SAVED / "results" / f"{stem}.npz") as expected:
            assert set(found) == set(expected)
            for name, values in found.items():
                # Transforms and Deterministics are computed again, so the last bits may differ.
                np.testing.assert_allclose(values, expected[name], 1e-12, 1e-12, err_msg=name)
    for old, new in zip(before, storage.read(path)[1], strict=True):
        np.testing.assert_array_equal(new.chain.draws.x, old.chain.draws.x)
        assert new.chain.log_z == old.chain.log_z
        assert new.chain.evaluations == old.chain.evaluations


@pytest.mark.parametrize("stem", [*EXACT, "v6-emulated"])
def test_an_unfinished_run_resumes_to_the_exact_answer(stem, tmp_path):
    route, path = route_of(stem), copied(stem, "unfinished", tmp_path)
    case, before = route.build(), storage.read(path)[1]
    assert not all(each.chain.draws for each in before)
    assert_solves(route.sample(case.model, path), case)
    for old, new in zip(before, storage.read(path)[1], strict=True):
        if old.design is not None:
            np.testing.assert_array_equal(new.design.x[: len(old.design.x)], old.design.x)
        elif new.chain.attempt == old.chain.attempt:
            kept = new.chain.statistics[: len(old.chain.statistics)]
            assert [each["beta"] for each in kept] == [s["beta"] for s in old.chain.statistics]


def test_a_finished_run_calls_its_solver_only_to_check_it(tmp_path):
    counter, path = models.Counter(), copied("v6-plain", "finished", tmp_path)
    ROUTES["plain"].sample(models.black_box(counter).model, path)
    assert 0 < counter.calls <= 2 * resuming.COSTLY_CHECKS


def test_the_finished_runs_of_an_emulator_are_not_paid_for_again(tmp_path):
    """Format 6 holds the solver's runs and the emulator, but not the draws."""
    counter, path = models.Counter(), copied("v6-emulated", "finished", tmp_path)
    case, old = models.black_box(counter), storage.read(path)[1][0].design
    assert_solves(ROUTES["emulated"].sample(case.model, path), case)
    assert counter.calls == resuming.FEWEST_CHECKS
    new = storage.read(path)[1][0].design
    np.testing.assert_array_equal(new.tables[0].y, old.tables[0].y)
    assert new.spent == old.spent
