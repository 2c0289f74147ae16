"""Importance sampling: each proposal fits a density, which then moves the normals and weights the paths."""
