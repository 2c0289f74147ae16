"""The worker pool, on real processes but with no engine."""

import asyncio
import os
import signal
import time

import psutil
import pytest

from tiltmc_service.workers import pool as pools
from tiltmc_service.workers.cpus import usable_cpus
from tiltmc_service.workers.pool import WorkerLost, WorkerPool


def with_pool(use, size=1):
    async def main():
        pool = WorkerPool(size, os.getpid)
        try:
            async with asyncio.timeout(30):
                await pool.started.wait()
                await use(pool)
        finally:
            await pool.close()

    asyncio.run(main())


def call(lane, function, *args):
    return asyncio.wrap_future(lane.submit(function, *args))


def test_results_and_exceptions_come_back():
    async def use(pool):
        assert await call(pool.quick, bytes, 5_000_000) == bytes(5_000_000)
        assert await call(pool.quick, os.getenv, "OPENBLAS_NUM_THREADS") == "1"
        assert await call(pool.quick, print, "a stray line") is None
        assert await asyncio.to_thread(lambda: list(pool.long.map(abs, [-1, -2]))) == [1, 2]
        with pytest.raises(ValueError, match="invalid literal"):
            await call(pool.quick, int, "x")

    with_pool(use)


def test_a_call_that_kills_workers_fails_alone():
    async def use(pool):
        bystander = call(pool.long, time.sleep, 0.3)
        with pytest.raises(WorkerLost):
            await call(pool.quick, os._exit, 1)
        assert await bystander is None
        assert await call(pool.quick, abs, -1) == 1

    with_pool(use, size=2)


def test_a_worker_that_dies_idle_is_replaced():
    async def use(pool):
        first = await call(pool.quick, os.getpid)
        os.kill(first, signal.SIGKILL)
        assert await call(pool.quick, os.getpid) != first

    with_pool(use)


def test_cancelling_interrupts_a_running_call_and_spares_its_worker():
    async def use(pool):
        worker = await call(pool.quick, os.getpid)
        running, queued = call(pool.quick, time.sleep, 600), call(pool.quick, time.sleep, 600)
        await asyncio.sleep(0.1)
        queued.cancel()
        running.cancel()
        assert await call(pool.quick, os.getpid) == worker

    with_pool(use)


def test_a_frozen_worker_is_replaced_once_its_call_is_cancelled(monkeypatch):
    monkeypatch.setattr(pools, "KILL_AFTER_SECONDS", 0.3)

    async def use(pool):
        frozen = await call(pool.quick, os.getpid)
        os.kill(frozen, signal.SIGSTOP)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(call(pool.quick, os.getpid), 0.1)
        assert await call(pool.quick, os.getpid) != frozen
        assert not psutil.pid_exists(frozen)

    with_pool(use)


def test_quick_calls_overtake_background_work_without_starving_it():
    async def use(pool):
        order = []
        calls = [(name, call(getattr(pool, name), time.sleep, 0.01)) for name in ["background"] * 20 + ["quick"] * 60]
        for name, future in calls:
            future.add_done_callback(lambda _, name=name: order.append(name))
        await asyncio.gather(*(future for _, future in calls))
        assert 2 <= order[:60].count("background") <= 10

    with_pool(use)


@pytest.mark.parametrize(
    ("files", "cpus"),
    [
        ({}, 64),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, 64),
        ({"sys/fs/cgroup/cpu.max": "250000 100000"}, 3),
        ({"sys/fs/cgroup/cpu.max": "10000 100000"}, 1),
        ({"proc/self/cgroup": "0::/slice/unit", "sys/fs/cgroup/slice/cpu.max": "400000 100000"}, 4),
        ({"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200000", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_container_quota_bounds_the_default_workers(tmp_path, monkeypatch, files, cpus):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == cpus
