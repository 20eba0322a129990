"""A fixed model of the time that linear algebra takes, used to choose between algorithms.

The constants are in seconds, and come from one machine. Nothing is timed during a run, so a seed
gives the same choices on a fast machine and on a slow one. Mostly only their ratios matter.
"""

# One floating-point operation in a product of dense matrices.
DENSE_FLOP_SECONDS = 4e-11
# One floating-point operation in a banded factorisation or solve.
BANDED_FLOP_SECONDS = 3e-10
# Moving one number through memory.
MEMORY_SECONDS = 2e-9
# LAPACK's overhead for each column of a banded matrix.
LAPACK_COLUMN_SECONDS = 1e-8
# NumPy's overhead for each row of a forward substitution that loops in Python.
NUMPY_ROW_SECONDS = 5e-6
