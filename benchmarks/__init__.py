"""Benchmarks, run as `python -m benchmarks.<name>`. BLAS stays on one thread, as in the service's workers."""

import os

from tiltmc_service.workers.cpus import ONE_THREAD

os.environ.update(ONE_THREAD)
