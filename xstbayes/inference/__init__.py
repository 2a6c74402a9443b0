"""Samplers, Laplace fits and maximum likelihood."""
