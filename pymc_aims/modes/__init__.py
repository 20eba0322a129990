"""Find the posterior's modes by optimisation, so that no level can miss them.

Tempering alone loses a mode that is narrow, or that gains its weight only late: the population
stays in the broad region and never catches up. Plain regressions with vague priors do this.
So the modes are climbed to directly, and their normal approximations join every level's
reference. The search decides only what is proposed; the chain then weighs each mode exactly.
"""
