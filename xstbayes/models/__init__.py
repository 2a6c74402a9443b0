"""Each model, as a few lines that list its components."""
