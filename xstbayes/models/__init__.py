"""Each model as a description of the linear-Gaussian system, and the priors."""
