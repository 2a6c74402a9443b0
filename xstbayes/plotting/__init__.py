"""Plots. matplotlib is imported on use."""
