"""The linear-Gaussian system and its solvers. No labels here: NumPy and SciPy only."""
