"""Normal stand-ins for values that are not normal, so that the same solvers take them.

A count, a censored value or a value with Student's error becomes a pseudo-value with a variance of its own. Read `base`
first, and then `propagation`.

- `base`: what the two ways of choosing pseudo-data share.
- `propagation`: expectation propagation, which matches each value's posterior mean and variance. It is the default.
- `skew`: its correction for the skew that near values share.
- `latent_mode`: Laplace's approximation, which matches the mode. ML and REML use it under a link.
- `objective`: the hyperparameters' density, computed through either.
"""
