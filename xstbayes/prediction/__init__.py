"""Conditional draws, kriging, aggregates and the Dask graph."""
