"""Servers that the whole suite shares. A test that breaks or configures one starts its own, from tests.servers."""

import os

import pytest
from hypothesis import HealthCheck, settings

# Before numpy loads, as in the service's workers: BLAS threads could change a price's last bits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def server():
    """Two workers, default settings, the in-memory cache."""
    from tests.servers import Server

    with Server(workers=2) as running:
        yield running


@pytest.fixture
def redis_server():
    from tests.servers import RedisServer

    with RedisServer() as running:
        yield running
