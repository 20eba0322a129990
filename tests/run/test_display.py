"""The progress display in a log, in a terminal and in a notebook."""

import io
import re
import sys
from functools import partial
from types import SimpleNamespace

import pytest
from rich.console import Console

from example_models import models
from pymc_aims.run import display
from tests.exact import sample


def test_no_progress_bar_is_silent(capfd, caplog):
    model = models.line().model
    # PyMC's own checks log an R-hat above 1.01, which so few draws can give by chance.
    sample(model, 200, compute_convergence_checks=False)
    assert capfd.readouterr() == ("", "")
    assert not [record for record in caplog.records if record.name.startswith("pymc")]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_log_gets_plain_lines(capfd, cores):
    sample(models.line().model, 200, progressbar=True, cores=cores)
    out = capfd.readouterr().out
    assert out.startswith("AIMS prepares to sample [beta]")
    assert "\x1b" not in out
    for chain in (0, 1):
        assert re.search(
            rf"chain {chain}: level \d+, beta 1, local acc. 0\.\d\d, global acc. 0\.", out
        )


def test_a_terminal_gets_a_live_table(monkeypatch):
    screen = io.StringIO()
    options = {"file": screen, "force_terminal": True, "force_interactive": True, "width": 80}
    monkeypatch.setattr(display, "Console", partial(Console, **options, _environ={}))
    sample(models.line().model, 200, progressbar=True)
    assert screen.getvalue().count("Evaluations") > 1
    assert screen.getvalue().rstrip().endswith("\x1b[?25h")  # This code shows the cursor again.


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    shown = []

    def show(table, display_id):
        shown.append([table])
        return SimpleNamespace(update=shown[-1].append)

    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=show))
    monkeypatch.setattr(display, "Console", partial(Console, force_jupyter=True))
    sample(models.line().model, 200, progressbar=True)
    (tables,) = shown
    (table,) = tables[-1].renderables
    assert [str(cell) for cell in table.columns[2].cells] == ["1", "1"]
