"""Laplace's approximation to some *locals* x, given the other variables θ, the *globals*.

The log density is a function of *predictors* u = J(θ) x + b(θ), such as a regression's mean or a
field's differences, and its second derivatives −W in them are sparse. Its curvature in x is then
Jᵀ W J = L Lᵀ (Rue, Martino and Chopin, 2009). With the mode m, the map

    x = m(θ) + L(θ)⁻ᵀ z

makes the scores z nearly standard normal at every θ. It opens funnels, and at z = 0 it gives the
marginal density of θ. It only shapes proposals: any map leaves the results exact.

`structure.py` finds the patterns of J and W once, and `newton.py` then gives the map at any θ.

Many *locals* under a few *globals*: sample the globals alone, and then put the locals back.

Given the globals, Laplace's method integrates the locals out, in time linear in their number if
few are tied to each other. The levels anneal on what is left. At β = 1 a path from that
approximation to the model as written corrects both the draws and the evidence.
"""
