"""Finish within hundreds of runs of a solver, by emulating its outputs.

Each solver is replaced by a Gaussian process over its own inputs (Kennedy and O'Hagan, 2001), and
the rest of the model stays exact. A round fits the emulators, anneals on them with the ordinary
sampler for as long as they are accurate enough, and chooses the next batch of runs among the points
of those levels. Fresh runs at the final draws then test the emulators, and correct the evidence.

`choosing.py` is where a call enters this package. For the method, start at `learning.py`.
"""
