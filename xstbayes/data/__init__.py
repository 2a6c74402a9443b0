"""Readers, layout and validation, time axes, formulas and transforms."""
