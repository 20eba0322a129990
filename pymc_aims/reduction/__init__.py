"""Reduce a model to what must be sampled, and map the draws back to the model as written.

A *reduction* makes the problem smaller without changing the posterior or the evidence. Discrete
variables are marginalised (the `discrete` package), and a posterior with label switching or sign
symmetries is restricted to a fundamental domain (the `symmetry` package). A *full* vector holds all
free variables of the original model, and a sampled vector omits the marginalised ones. A *shortcut*
is a reduction, or any other optimisation that the `audit` package checks after a run. None of this
is in Beck & Zuev (2011).

Read `reduced_model.py` first, which applies the reductions and undoes them. `shortcuts.py` records
which shortcuts a call of the sampler may use, and withdraws one when its audit fails.
"""
