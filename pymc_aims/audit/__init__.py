"""Check a finished run against the model as the user wrote it.

The sampler uses *shortcuts*: it samples only one of the equivalent regions of a symmetric
posterior, marginalises discrete variables, compiles and caches graphs, and evaluates Ops by
*rules*, which are NumPy functions that replace an Op's `perform` on whole batches. A wrong shortcut
would silently change the posterior. So every call of `sample_aims` ends with an *audit*, which does
not reuse the criteria that chose the shortcuts. If a check fails, the call starts again without the
shortcut (see `reduction/shortcuts.py`), or warns. The audit is an addition to the method of
Beck & Zuev (2011).

A *black box* is an Op that runs the user's own code, such as a solver. It may be expensive, so the
audit counts its runs and keeps within the user's limit. A *full* vector holds the transformed
values of all free variables, including any that were marginalised. A *term* is the log density of
one random variable or Potential. A likelihood is *random* if it draws random numbers, as a
`pm.Simulator` does.

Read `run.py` first, which runs the checks of the chains in order. The other files are:

- `reference.py`: evaluates PyMC's own graphs, which give the reference values.
- `densities.py`: compares the stored log densities with PyMC's.
- `propriety.py`: looks for an improper posterior under an improper prior.
- `values.py`: checks and corrects the variables of the result, when the result is built.

The `symmetry`, `discrete` and `emulation` packages each have an `audit.py` of their own.
"""
