"""Asymptotically Independent Markov Sampling (Beck & Zuev, 2011) for PyMC.

The names in `__all__` are the whole public interface. They load on first use, so that importing
the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_aims.exceptions import AIMSWarning
    from pymc_aims.kernels import Adaptive, Agreement, RandomWalk
    from pymc_aims.probabilities import probability
    from pymc_aims.results.comparison import compare, log_evidence
    from pymc_aims.results.levels import level_summary
    from pymc_aims.results.plots import plot_annealing, plot_compare, plot_levels, plot_sensitivity
    from pymc_aims.sampling import sample_aims
    from pymc_aims.sensitivity import prior_sensitivity
    from pymc_aims.solvers import solver
    from pymc_aims.step import AIMS

__version__ = "0.1.0"

__all__ = [
    "AIMS",
    "AIMSWarning",
    "Adaptive",
    "Agreement",
    "RandomWalk",
    "compare",
    "level_summary",
    "log_evidence",
    "plot_annealing",
    "plot_compare",
    "plot_levels",
    "plot_sensitivity",
    "prior_sensitivity",
    "probability",
    "sample_aims",
    "solver",
]

_HOMES = {
    "exceptions": ["AIMSWarning"],
    "kernels": ["Adaptive", "Agreement", "RandomWalk"],
    "results.comparison": ["compare", "log_evidence"],
    "results.levels": ["level_summary"],
    "results.plots": ["plot_annealing", "plot_compare", "plot_levels", "plot_sensitivity"],
    "probabilities": ["probability"],
    "sensitivity": ["prior_sensitivity"],
    "sampling": ["sample_aims"],
    "solvers": ["solver"],
    "step": ["AIMS"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
