"""Benchmarks, run as `python -m benchmarks.<name>`. BLAS stays on one thread, as in the service's workers.

This imports nothing of tiltmc, since a peer's own environment loads it too.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
