"""The names under which a checkpoint stores this package's classes.

`checkpoint/stored_names.py` says how to add, rename or delete a field.
"""

from pymc_aims.checkpoint.migrations import CONVERTERS
from pymc_aims.checkpoint.stored_names import RECORDS, Stored, register
from pymc_aims.emulation.coordinates import InputScaling, OutputScaling
from pymc_aims.emulation.design import Design, EmulatorParameters, RunTable
from pymc_aims.emulation.finished_fit import EmulatedFit
from pymc_aims.emulation.links import Links
from pymc_aims.emulation.migrations import add_surrogates
from pymc_aims.emulation.validation import Validation

EMULATION_RECORDS = {
    "Design": Stored(
        Design,
        renamed={
            "budget": "finished_budget",
            "climbed": "optimised",
            "finding": "audit_message",
            "fitted": "n_fitted",
            "idle": "n_fruitless",
            "repeated": "retry_counts",
            "surveyed": "n_prior_runs",
            "tests": "validation_weights",
            "valley": "suspects_other_mode",
            "waiting": "pending",
            "waiting_tests": "pending_weights",
            "whole": "whole_likelihood",
        },
    ),
    "EmulatedFit": Stored(EmulatedFit),
    "Fit": Stored(
        EmulatorParameters,
        renamed={"nats": "error_scale", "scales": "hyperparameters", "span": "output_scaling"},
    ),
    "Inputs": Stored(InputScaling, renamed={"knees": "log_thresholds"}),
    "Links": Stored(Links),
    "Span": Stored(OutputScaling),
    "Table": Stored(RunTable),
    "Validation": Stored(Validation, renamed={"symptoms": "diagnostics"}),
}

# Importing this module is what lets checkpoints with emulators be read and written.
register(RECORDS, EMULATION_RECORDS)
CONVERTERS.append(add_surrogates)
