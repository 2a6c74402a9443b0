"""Kriging means and variances at a block of places, at one value of the hyperparameters. Nothing here knows of Dask.

Read `task.py` first. It has universal kriging beside its equations, and calls the others for details.

- `task`: from the data and a block of places to their means and variances, at each step or averaged in time.
- `variances`: the prior and the simple kriging variance, by the cheapest of four routes.
- `errors`: what the errors add, which among several responses may be correlated with the data.
- `log_normal`: the estimators of a response that was fitted on the log scale, and their mean squared errors.
"""
