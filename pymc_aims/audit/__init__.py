"""Check a finished run against the model as written.

A guess about structure may shape the proposal, but may never change the target unchecked. So the
last step of every run compares what the chains sampled with PyMC's own density, in ways that owe
nothing to the probes that found the shortcuts. Where it fails, the call goes again without the
shortcut, or warns.
"""
