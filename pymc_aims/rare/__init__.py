"""Estimate the probability of an event: that all of some margins are positive.

A common event is counted among the density's draws. A rare one is found by a short subset
simulation, which raises a threshold on the least margin level by level. Optimisations from its
points find the most probable point of each region of the event, and importance sampling around
those gives the estimate. Start at `estimate.py`.
"""
