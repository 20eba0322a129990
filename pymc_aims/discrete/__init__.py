"""Find a model's structure, and take it out of the problem.

Each reduction is verified numerically before it is used, and again at the posterior draws.
"""
