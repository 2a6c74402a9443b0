"""Hyperparameters and coefficients: their priors, defaults and unconstrained scale."""
