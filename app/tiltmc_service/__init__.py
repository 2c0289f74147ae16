"""The tiltmc service: schemas, routes, the plan cache, compute workers and the command line."""

__version__ = "0.1.0"
