"""Reduce a model to what must be sampled, and lead the draws back to the model as written.

`reduced_model.py` applies the `discrete` and `symmetry` packages to a model. `shortcuts.py` records
which of these and other optimisations a call may use, and withdraws one when its audit fails.
"""
