"""Fit densities to weighted points, and propose AIMS candidates from them.

At each annealing level, AIMS (Beck and Zuev, 2011, section 2.1) draws a candidate from a local
proposal around one of the previous level's points. The paper's local proposal is a random walk.
The default kernel instead uses an independence proposal ν, which is one density fitted to all of
those points. The closer ν is to the level's density π, the more candidates are accepted. A poor fit
costs efficiency but does not change the distribution that the Markov chains leave invariant.

This package provides the densities that make up ν. It never evaluates the likelihood.
`samplers/proposal_fitting.py` decides which of them a level uses, and with what shares.

Terms
-----
anchor
    A weighted point of the previous level, reweighted to the current level.
importance ratio
    r = π/ν at a point. A large ratio shows that ν proposes the point too rarely.
start
    The normalised density at β = 0, which is usually the prior.
bijector
    An invertible map from x to z that makes the points more nearly normal. A fitted density is a
    mixture of Student-t components in z.
part
    One of the densities that ν mixes. A part is usually itself a mixture of components.
effective size
    The number of independent draws that a weighted sample is worth, `WeightedSample.size`.
score
    An estimate of a fit's mean log density on new points. It is the mean log density on the fitted
    points, minus a penalty for each parameter, as in Akaike's information criterion. A *gain* is a
    difference of two scores. A field called `parameters` is the effective number of parameters
    in that penalty, which need not be an integer.
funnel
    A shape in which the scale of some coordinates depends strongly on other coordinates, which
    are called its *drivers*. Its *neck* is the region where that scale is small.

Files
-----
Read `independent.py` first for how ν is used, and then `fitting.py` for how it is fitted.

- `independent.py`: ν, and the AIMS global proposal that it gives (the paper's equation 12).
- `fitting.py`: fits mixtures with and without bijectors, and keeps the best.
- `density.py`: the result of that fit, a mixture composed with bijectors.
- `mixture.py`: the Student-t mixture.
- `em.py`: fits a mixture's parameters by expectation-maximisation (EM).
- `components.py`: chooses the number of components by merging and splitting them.
- `whitening.py`: estimates a component's covariance, with shrinkage.
- `bijectors/`: the bijectors, and how they are fitted.
- `blocks.py`: a product of mixtures over independent blocks of coordinates.
- `defensive.py`: a wider copy of a fitted density, which proposes beyond the points.
- `repair.py`: extra components at points with outlying ratios (Raftery and Bao, 2010).
- `far_tails.py`: selects distant points that hold much of a variance, for a fit of their own.
"""
