"""The state of each route to the posterior is stored whole. Never regenerate the saved files."""

import inspect
import json
import re
import shutil
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from benchmarks import problems
from pymc_aims.annealing.adaptive.state import Tuning
from pymc_aims.annealing.collapsed.route import Collapsed
from pymc_aims.annealing.restart import Restart
from pymc_aims.annealing.schedule import Schedule
from pymc_aims.base import compat
from pymc_aims.emulation.design import Design
from pymc_aims.execution import records, storage
from tests.cases import many, mixtures, models
from tests.exact import assert_solves, sample

SAVED = Path(__file__).parent / "saved"
GRID = np.mgrid[-8:8, -8:8].reshape(2, 1, -1).transpose(1, 2, 0) / 8
EARLIER = compat.result_of({"posterior": xr.Dataset({"beta": (("chain", "draw", "term"), GRID)})})
# Parts of a proposal, which are now found afresh.
DERIVED = r"patches\.|locals\.(colours|rows|moved|widths|guess|box|normal)"
DERIVED += r"|surrogate\.(regions|owners|marks|verdict|budget)"
UNCHECKED = {"compute_convergence_checks": False}
ROUTES = {
    "start": (Restart, models.line, {"start": EARLIER}),
    "collapsed": (Collapsed, lambda: problems.multilevel(40), {}),
    "surrogate": (Design, models.line, {"budget": 200}),
}


def assert_same(first, second):
    if isinstance(first, list | tuple):
        assert type(first) is type(second)
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif isinstance(first, dict):
        assert_same(list(first.items()), list(second.items()))
    elif is_dataclass(first):
        assert type(first) is type(second)
        for field in fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    else:
        np.testing.assert_array_equal(first, second, strict=True)


@pytest.mark.parametrize("name", sorted(path.name for path in SAVED.glob("*.npz")))
def test_what_is_read_is_written_and_read_again(name, tmp_path):
    header, progress = storage.read(SAVED / name)
    storage.write(path := tmp_path / "run.npz", header, progress)
    assert_same(storage.read(path)[1], progress)


@pytest.mark.parametrize("name", sorted(path.name for path in SAVED.glob("v[123]-*.npz")))
def test_every_array_of_an_old_format_is_kept(name):
    """Its values are among those that the new format holds, under whatever name."""
    arrays = {}
    nodes = json.dumps(records.encode(tuple(storage.read(SAVED / name)[1]), "", arrays))
    numbers = [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?|-?Infinity", nodes)]
    numbers += [value for value in (True, False) if json.dumps(value) in nodes]
    kept = np.concatenate([numbers, *(each.ravel() for each in arrays.values())])
    with np.load(SAVED / name) as old:
        for key in (key for key in old if key != "header" and not re.search(DERIVED, key)):
            assert np.isin(old[key], kept).all() or np.isnan(old[key]).any(), key


def test_a_record_that_is_not_listed_is_refused():
    with pytest.raises(TypeError, match="Schedule at chain0/1"):
        records.encode((1.0, Schedule()), "chain0", {})


def test_a_field_that_a_file_lacks_gets_its_default():
    node = {"record": "Tuning", "fields": {"step": 0.1}}
    assert records.decode(node, {}) == Tuning(step=0.1)


def test_the_records_keep_the_fields_of_format_6():
    """A field may be added, with a default. Any other change needs a new version."""
    for name, stored in json.loads((SAVED / "v6-fields.json").read_text()).items():
        if name == "Kind":
            assert set(stored) <= {kind.value for kind in records.RECORDS[name]}
            continue
        parameters = inspect.signature(records.RECORDS[name]).parameters
        assert set(stored) <= set(parameters), name
        assert all(p.default is not p.empty for p in parameters.values() if p.name not in stored)


def test_a_saved_run_with_symmetries_goes_on(tmp_path):
    case, path = mixtures.mixture(), shutil.copy(SAVED / "v4-folded.npz", tmp_path)
    (progress,) = storage.read(Path(path))[1]
    assert progress.chain.symmetries
    assert progress.journal
    assert_solves(sample(case.model, chains=1, random_seed=None, checkpoint=path), case)


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize("name", ROUTES)
def test_a_saved_run_goes_on_along_its_route(name, version, tmp_path):
    state, build, options = ROUTES[name]
    case, path = build(), shutil.copy(SAVED / f"v{version}-{name}.npz", tmp_path)
    assert isinstance(storage.read(Path(path))[1][0].chain.route_state, state)
    assert_solves(sample(case.model, chains=1, random_seed=None, checkpoint=path, **options), case)


@pytest.mark.parametrize("version", [2, 4])
def test_an_old_surrogate_is_not_paid_for_again(version, tmp_path):
    path = shutil.copy(SAVED / f"v{version}-surrogate.npz", tmp_path)
    old = storage.read(Path(path))[1][0].chain.route_state
    sample(models.line().model, chains=1, random_seed=None, checkpoint=path, budget=200)
    new = storage.read(Path(path))[1][0].design
    np.testing.assert_array_equal(new.tables[0].y[: len(old.x)], old.tables[0].y)
    assert len(new.x) <= 200
    assert not np.isin(new.x[len(old.x) :], old.x).all(1).any()


def test_saved_runs_of_a_solver_are_taken_up(tmp_path):
    counter, path = models.Counter(), shutil.copy(SAVED / "v6-emulated.npz", tmp_path)
    case = models.black_box(counter)
    assert_solves(sample(case.model, random_seed=None, checkpoint=path, budget=100), case)
    assert counter.calls == 2  # they recognise it


def test_a_saved_run_with_a_guess_at_its_locals_goes_on(tmp_path):
    case, path = many.counts(), shutil.copy(SAVED / "v5-counts.npz", tmp_path)
    assert storage.read(Path(path))[1][0].chain.route_state.starts.guess is not None
    idata = sample(case.model, 500, chains=1, random_seed=None, checkpoint=path, **UNCHECKED)
    assert_solves(idata, case)
