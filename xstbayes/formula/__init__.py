"""Formulas: parsing, terms and design matrices."""
