"""The probability of a rare event: that all of some margins are positive.

A short subset simulation finds the event, by levels that raise a threshold on the least margin.
Climbs from its points find the most probable point of each region that fails, and importance
sampling around those gives the estimate. Start at `estimate.py`.
"""
