"""Distributions that are fitted to the hyperparameters' posterior, and are quick to draw from and to evaluate.

MCMC proposes from them, and so does the Laplace method. Read `mixtures` first.

- `mixtures`: a mixture of Student t distributions, its fit to weighted points, and its blocks of parameters.
- `splines`: a mixture that is tilted toward a spline through the log posterior.
- `penalised`: the regression that fits such a spline.
"""
