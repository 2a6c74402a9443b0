"""Normal stand-ins for values that are not normal, so that the same solvers take them."""
