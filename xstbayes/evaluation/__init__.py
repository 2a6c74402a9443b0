"""Scores, criteria, cross-validation and variograms."""
