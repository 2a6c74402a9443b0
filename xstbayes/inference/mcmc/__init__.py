"""MCMC over the hyperparameters, with everything Gaussian integrated out."""
