"""Chains that disagree are retried, and a disagreement that remains is reported."""

import numpy as np
import pytest

import pymc_aims as pm_aims
from example_models import problems
from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.samplers.adaptive import AdaptiveKernel
from tests.exact import sample


def test_one_chain_starts_over_alone_and_a_failed_check_makes_the_error_infinite(monkeypatch):
    shared_log_zs, retry_state = [], AdaptiveKernel.retry_state
    differing = Diagnostic(Kind.MEANS_DIFFER)

    def recording_retry_state(self, chains):
        shared_log_zs.append([chain.log_z for chain in chains])
        return retry_state(self, chains)

    monkeypatch.setattr(AdaptiveKernel, "retry_state", recording_retry_state)
    monkeypatch.setattr("pymc_aims.core.convergence.compare_chains", lambda _: (differing,))
    with pytest.warns(pm_aims.AIMSWarning, match="(?s)disagree.*error of the log evidence is not"):
        idata = sample(problems.two_modes(2).model, 200, chains=3)
    alone, *others = sorted(shared_log_zs, key=len)
    assert others == [others[0]] * 2
    assert (alone, len(others[0])) == ([min(others[0])], 3)
    estimate, se = pm_aims.log_evidence(idata)
    assert np.isfinite(estimate)
    assert se == np.inf
