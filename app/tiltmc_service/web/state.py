"""What a running server holds."""

from collections.abc import Iterator
from contextlib import contextmanager

from starlette.requests import Request

from tiltmc_service import metrics
from tiltmc_service.pricing import Compute, Pricer
from tiltmc_service.problems import unavailable
from tiltmc_service.settings import Settings, variable
from tiltmc_service.workers.pool import WorkerPool


class Service:
    def __init__(self, settings: Settings, pool: WorkerPool, pricer: Pricer) -> None:
        self.settings = settings
        self.pool = pool
        self.pricer = pricer
        self.interactive = Compute(pool.quick, pool.long, pool.size)
        self.background = Compute(pool.background, pool.background, pool.size)
        self._max_queue = settings.max_queue or max(64, 32 * pool.size)
        self._in_flight = 0
        metrics.REQUESTS_IN_FLIGHT.set_function(lambda: self._in_flight)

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


def service_of(request: Request) -> Service:
    return request.app.state.service
