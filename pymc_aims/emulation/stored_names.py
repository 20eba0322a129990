"""The names under which a checkpoint stores this package's classes.

`checkpoint/stored_names.py` says how to add, rename or delete a field.
"""

from pymc_aims.checkpoint.migrations import CONVERTERS
from pymc_aims.checkpoint.stored_names import RECORDS, Stored, register
from pymc_aims.emulation.coordinates import Inputs, Span
from pymc_aims.emulation.design import Design, EmulatorParameters, Table
from pymc_aims.emulation.finished_fit import EmulatedFit
from pymc_aims.emulation.links import Links
from pymc_aims.emulation.migrations import add_surrogates
from pymc_aims.emulation.validation import Validation

EMULATION_RECORDS = {
    "Design": Stored(Design, renamed={"climbed": "optimised"}),
    "EmulatedFit": Stored(EmulatedFit),
    "Fit": Stored(EmulatorParameters),
    "Inputs": Stored(Inputs),
    "Links": Stored(Links),
    "Span": Stored(Span),
    "Table": Stored(Table),
    "Validation": Stored(Validation, renamed={"symptoms": "diagnostics"}),
}

# Importing this module is what lets checkpoints with emulators be read and written.
register(RECORDS, EMULATION_RECORDS)
CONVERTERS.append(add_surrogates)
