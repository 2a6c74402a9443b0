"""The solvers. Each factorises the same covariance, and is quickest for some pattern of data."""
