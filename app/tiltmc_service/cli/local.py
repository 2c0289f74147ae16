"""Pricing without a server."""

from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

from tiltmc_service.cache import open_cache
from tiltmc_service.pricing import Compute, Pricer
from tiltmc_service.settings import Settings
from tiltmc_service.workers.cpus import usable_cpus


@asynccontextmanager
async def in_process(settings: Settings) -> AsyncIterator[tuple[Pricer, Compute]]:
    """The server's pricer, on threads: kernels release the GIL, and here no busy event loop competes for it."""
    width = usable_cpus()
    threads = ThreadPoolExecutor(width)
    pricer = Pricer(open_cache(settings))
    try:
        yield pricer, Compute(threads, threads, width)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        await pricer.close()
