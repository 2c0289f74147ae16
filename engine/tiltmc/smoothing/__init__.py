"""Smoothing: one direction of the normals is integrated exactly, so that Sobol sees a smooth function."""
