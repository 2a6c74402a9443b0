"""Scores, criteria and cross-validation."""
