"""What a running server holds."""

from collections.abc import Iterator
from contextlib import contextmanager

from starlette.requests import Request

from tiltmc_service import metrics
from tiltmc_service.books.runner import Workers
from tiltmc_service.jobs.manager import Jobs
from tiltmc_service.pricing import Compute, Pricer
from tiltmc_service.problems import unavailable
from tiltmc_service.settings import Settings, variable
from tiltmc_service.workers.cluster import Cluster
from tiltmc_service.workers.pool import WorkerPool

_LARGEST_BOOKS_AT_ONCE = 4


class Service:
    def __init__(self, settings: Settings, pool: WorkerPool, pricer: Pricer) -> None:
        self.settings = settings
        self.pool = pool
        self.pricer = pricer
        self.cluster = cluster = Cluster(settings) if settings.dask_scheduler else None
        self.batch_workers = cluster.workers() if cluster else Workers(pool.long, lambda: pool.size)
        job_workers = cluster.workers() if cluster else Workers(pool.background, lambda: pool.size)
        self.jobs = Jobs(settings, job_workers, pricer.cache, lambda: bool(cluster.width() if cluster else pool.ready))
        self._book_bytes = 0
        self._max_queue = settings.max_queue or max(64, 32 * pool.size)
        self._in_flight = 0
        metrics.REQUESTS_IN_FLIGHT.set_function(lambda: self._in_flight)

    @property
    def interactive(self) -> Compute:
        """A long run's tasks go to the cluster while that has workers, and otherwise stay here."""
        if self.cluster and (width := self.cluster.width()):
            return Compute(self.pool.quick, self.cluster, width)
        return Compute(self.pool.quick, self.pool.long, self.pool.size)

    async def close(self) -> None:
        await self.jobs.close()
        if self.cluster:
            await self.cluster.close()

    def require_started(self) -> None:
        if not self.pool.started.is_set():
            raise unavailable("starting: kernels are being compiled, which is slow only the first time; see /readyz", 2)

    @contextmanager
    def admit(self) -> Iterator[None]:
        """Hold a place in the bounded queue, or refuse. Enter it before reading a body, so refusing costs little."""
        self.require_started()
        if self._in_flight >= self._max_queue:
            raise unavailable(f"saturated: {self._in_flight} requests are in the queue ({variable('max_queue')})")
        self._in_flight += 1
        try:
            yield
        finally:
            self._in_flight -= 1

    @contextmanager
    def admit_book(self, declared_bytes: int | None) -> Iterator[None]:
        """Also bound the books in hand by their size: the queue's length alone would let them fill the memory."""
        most = self.settings.max_book_bytes
        size = most if declared_bytes is None else declared_bytes if declared_bytes <= most else 0  # That gets a 413.
        if self._book_bytes + size > _LARGEST_BOOKS_AT_ONCE * most:
            raise unavailable("saturated: too many large books are being read or priced", 5)
        if self.cluster and self.cluster.other_builds() and (problem := self.cluster.refusal()):
            raise problem
        with self.admit():
            self._book_bytes += size
            try:
                yield
            finally:
                self._book_bytes -= size


def service_of(request: Request) -> Service:
    return request.app.state.service
