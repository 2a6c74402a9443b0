"""How observations arise from the signal: one file for each family."""
