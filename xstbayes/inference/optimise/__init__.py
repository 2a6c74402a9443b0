"""Find the peaks of the hyperparameters' density, in few factorisations.

MCMC starts at those peaks, the Laplace method builds on them, and maximum likelihood reports the highest.
Read `mode` first, which states the whole search, and then `climbing`.

- `mode`: where climbs start, and the search for every peak that has weight.
- `climbing`: one climb of an objective, which makes use of its cheap parameters and allows for discrete ones.
- `newton`: quasi-Newton and Newton steps by finite differences, on any log density.
- `pilot`: a small part of the data, on which a climb begins.
- `maximum_likelihood`: a fit by maximum likelihood or REML, from several starts.
- `standard_errors`: that fit's estimates, with their standard errors and confidence limits.
- `bias`: how far Laplace's approximation over the latent terms moves those estimates.
"""
