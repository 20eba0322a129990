from .exceptions import AIMSWarning as AIMSWarning
from .kernels import Adaptive as Adaptive
from .kernels import Agreement as Agreement
from .kernels import RandomWalk as RandomWalk
from .probabilities import probability as probability
from .results.comparison import compare as compare
from .results.comparison import log_evidence as log_evidence
from .results.evidence_plots import plot_compare as plot_compare
from .results.evidence_plots import plot_sensitivity as plot_sensitivity
from .results.levels import level_summary as level_summary
from .results.plots import plot_annealing as plot_annealing
from .results.plots import plot_levels as plot_levels
from .sampling import sample_aims as sample_aims
from .sensitivity import prior_sensitivity as prior_sensitivity
from .solvers import solver as solver
from .step import AIMS as AIMS
from .study.averaging import average as average
from .study.averaging import inclusion as inclusion
from .study.hypotheses import hypothesis as hypothesis
from .study.submodels import sample_submodels as sample_submodels

__version__: str
