"""Throughput and latency of a ticking desk, and what happens at ten times capacity. Two workers, on loopback.

python -m benchmarks.load
"""

import asyncio
import time
from typing import Any

import psutil
import uvloop

from benchmarks.desk import ASIAN, Connection, Reply, percentile, ticks
from tests.servers import Server

SECONDS = 4
# The client shares the machine, so only a trade with some weight can be offered at ten times capacity.
HEAVY = ASIAN | {"accuracy": {"paths": 65_536}}


async def closed_loop(server: Server, request: dict[str, Any], clients: int) -> tuple[float, list[float]]:
    """Each client asks again as soon as it has its answer. Prices per second, and their latencies."""
    latencies: list[float] = []
    trades, began = ticks(request, seed=clients), time.perf_counter()

    async def client() -> None:
        connection = await Connection.open(server.port)
        while time.perf_counter() < began + SECONDS:
            reply = await connection.price(next(trades))
            assert reply.status == 200, reply.body
            latencies.append(reply.ms)
        connection.writer.close()

    await asyncio.gather(*(client() for _ in range(clients)))
    return len(latencies) / (time.perf_counter() - began), latencies


async def open_loop(server: Server, rate: float, seconds: float) -> str:
    """Requests arrive at `rate` whatever becomes of them. One row of the table, measured once the queue is full."""
    idle: list[Connection] = []
    replies: list[tuple[float, Reply]] = []
    probes, memory, cpu = [], [], []
    trades, began = ticks(HEAVY, seed=int(rate)), time.perf_counter()
    processes = [psutil.Process(server.process.pid), *server.workers()]

    async def ask() -> None:
        connection = idle.pop() if idle else await Connection.open(server.port)
        reply = await connection.price(next(trades))
        replies.append((time.perf_counter() - began, reply))
        idle.append(connection)

    async def watch() -> None:
        connection = await Connection.open(server.port)
        while time.perf_counter() < began + seconds:
            probes.append((await connection.send(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")).ms)
            memory.append(sum(process.memory_info().rss for process in processes) / 2**20)
            cpu.append([sum(process.cpu_times()[:2]) for process in processes])
            await asyncio.sleep(0.05)
        idle.append(connection)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(watch())
        sent = 0
        while (elapsed := time.perf_counter() - began) < seconds:
            while sent < rate * elapsed:
                tasks.create_task(ask())
                sent += 1
            await asyncio.sleep(0.01)
    for connection in idle:
        connection.writer.close()

    assert {reply.status for _, reply in replies} <= {200, 503}
    steady = [reply for when, reply in replies if 2 <= when < seconds]
    priced = sum(reply.status == 200 and b'"converged":true' in reply.body for reply in steady) / (seconds - 2)
    refused = sum(reply.status == 503 for reply in steady) / (seconds - 2)
    growth = f"{memory[len(memory) // 4]:.0f} to {memory[-1]:.0f}"
    serving, *working = (last - first for first, last in zip(cpu[0], cpu[-1], strict=True))
    rates = f"{sent / seconds:.0f} | {priced:.1f} | {refused:.0f}"
    return f"| {rates} | {sum(working) / (serving + sum(working)):.0%} | {percentile(probes, 0.99):.1f} | {growth} |"


async def main() -> None:
    with Server(workers=2) as server:
        server.price(ASIAN)
        print("| Clients, 64-fixing Asian to 1e-3 | Prices/s | p50 (ms) | p99 (ms) |\n|---|---|---|---|")
        for clients in (1, 4, 32):
            rate, latencies = await closed_loop(server, ASIAN, clients)
            print(f"| {clients} | {rate:.0f} | {percentile(latencies, 0.5):.2f} | {percentile(latencies, 0.99):.2f} |")

        server.price(HEAVY)
        peak, _ = await closed_loop(server, HEAVY, 8)
        print(f"\nWith {HEAVY['accuracy']['paths']:,} paths a price, capacity is {peak:.1f} prices/s.\n")
        print("| Offered/s | Prices/s | Refused/s | Workers' share of CPU | /healthz p99 (ms) | Memory (MiB) |")
        print("|---|---|---|---|---|---|")
        for times in (2, 10):
            print(await open_loop(server, times * peak, 2 + 2 * SECONDS))


if __name__ == "__main__":
    uvloop.run(main())
