"""What Dask costs for each task on loopback, and what that would mean for 100 workers."""

import asyncio
import time

import psutil

from benchmarks.books import desk_book, post
from tests.clusters import DaskCluster, await_threads
from tests.servers import Server
from tiltmc_service.pricing import submit
from tiltmc_service.settings import Settings
from tiltmc_service.workers.cluster import TASKS_A_SECOND, Cluster

TASKS = 500
RUN_TASK_SECONDS = 0.04


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


async def empty_tasks(address: str, scheduler: psutil.Process) -> tuple[float, float]:
    """Seconds for each: the round trip, and the scheduler's CPU."""
    cluster = Cluster(Settings(dask_scheduler=address))
    await cluster.await_workers()
    began = time.perf_counter()
    for _ in range(TASKS // 5):
        await submit(cluster, int)
    round_trip, before = (time.perf_counter() - began) / (TASKS // 5), cpu_seconds(scheduler)
    await asyncio.gather(*(submit(cluster, int) for _ in range(TASKS)))
    await cluster.close()
    return round_trip, (cpu_seconds(scheduler) - before) / TASKS


def main() -> None:
    with DaskCluster() as cluster, Server(**cluster.settings) as server:
        workers = [psutil.Process(cluster.add_worker().pid) for _ in range(2)]
        await_threads(server, 2)
        round_trip, scheduling = asyncio.run(empty_tasks(cluster.address, psutil.Process(cluster.scheduler.pid)))
        processes = [psutil.Process(server.process.pid), *workers]
        post(server, desk_book(300))
        before = list(map(cpu_seconds, processes))
        post(server, desk_book(5000))
        front, *back = (cpu_seconds(process) - base for process, base in zip(processes, before, strict=True))
    rows = {
        "Round trip of an empty task": f"{1e3 * round_trip:.1f} ms",
        "Scheduler's CPU for each task": f"{1e3 * scheduling:.2f} ms",
        "Server's CPU over the workers', on 5,000 easy trades": f"{front / sum(back):.1%}",
        "Estimate: the scheduler's load with 100 workers on books": f"{TASKS_A_SECOND * scheduling:.0%} of a core",
        "Estimate: workers that a single run can keep busy": f"{RUN_TASK_SECONDS / scheduling:.0f}",
        "Estimate: workers that one server keeps busy on such trades": f"{sum(back) / front:.0f}",
    }
    print("| Measure | Value |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    main()
