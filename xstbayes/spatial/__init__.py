"""Coordinate systems, distances, correlation functions, grids, knots and meshes."""
