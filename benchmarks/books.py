"""Books over HTTP: growth with size, two workers against one, a ladder against warm calls, and /price beside a job."""

import asyncio
import json
import time
from collections.abc import Callable
from typing import Any

import psutil

from benchmarks.desk import ASIAN, Connection, percentile, ticks
from tests.servers import Server
from tests.service.books import ladder, slow, submit

MB = 1e6


def desk_book(count: int) -> dict[str, Any]:
    """Asians, barriers and Europeans, each on a spot of its own, so that no two share paths."""
    terms = {"option": "call", "strike": 105, "expiry": 1}
    barrier = {"type": "barrier", "kind": "down_out", "barrier": 70, "monitoring": "continuous"}
    products = [terms | kind for kind in ({"type": "asian", "fixings": 12}, barrier, {"type": "european"})]
    models = [ASIAN["model"] | {"spot": 90 + 20 * (number * 0.618034 % 1)} for number in range(count)]
    return {"trades": [{"model": model, "product": products[at % 3]} for at, model in enumerate(models)]}


def post(server: Server, book: dict[str, Any]) -> tuple[float, int]:
    """Seconds, and the bytes of the answer."""
    body, began = json.dumps(book).encode(), time.perf_counter()
    response = server.client.post("/price/batch", content=body, headers={"Content-Type": "application/json"})
    seconds, total = time.perf_counter() - began, response.json()["total"]
    assert total["converged"] and not total["failed"]
    return seconds, len(response.content)


def best(measure: Callable[[], float]) -> float:
    return min(measure() for _ in range(2))


def peak_bytes(processes: list[psutil.Process]) -> int:
    """Their high-water marks, from Linux's /proc."""
    total = 0
    for process in processes:
        with open(f"/proc/{process.pid}/status") as status:
            total += next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return total


async def call(port: int, requests: list[dict[str, Any]], clients: int) -> list[float]:
    async def client(share: list[dict[str, Any]]) -> list[float]:
        connection = await Connection.open(port)
        replies = [await connection.price(request) for request in share]
        connection.writer.close()
        assert all(reply.status == 200 for reply in replies)
        return [reply.ms for reply in replies]

    shares = await asyncio.gather(*(client(requests[number::clients]) for number in range(clients)))
    return [ms for share in shares for ms in share]


def growth(server: Server) -> None:
    print("| Trades | Seconds | ms a trade | Answer, MB | Peak growth of the server, MB | Of the workers, MB |")
    print("|---|---|---|---|---|---|")
    groups = [psutil.Process(server.process.pid)], server.workers()
    before = [peak_bytes(group) for group in groups]
    for count in (1000, 10_000):
        seconds, size = post(server, desk_book(count))
        front, back = ((peak_bytes(group) - base) / MB for group, base in zip(groups, before, strict=True))
        print(
            f"| {count:,} | {seconds:.2f} | {1e3 * seconds / count:.2f} | {size / MB:.1f} | {front:.0f} | {back:.0f} |"
        )


def ladder_against_calls(server: Server) -> None:
    """Every round has a spot of its own, so each side finds nearby plans, and neither finds its own or kept paths."""
    book, markets = ladder(1000), (request["model"] for request in ticks(ASIAN))

    def as_calls(clients: int) -> float:
        model, began = next(markets), time.perf_counter()
        asyncio.run(call(server.port, [{"model": model, "product": t["product"]} for t in book["trades"]], clients))
        return time.perf_counter() - began

    as_calls(8)
    whole = best(lambda: post(server, book | {"models": {"acme": next(markets)}})[0])
    print(f"\n| 1,000 Asian strikes | Seconds | Over the batch |\n|---|---|---|\n| One batch | {whole:.2f} | |")
    for name, seconds in (("one at a time", as_calls(1)), ("8 at a time", best(lambda: as_calls(8)))):
        print(f"| Warm calls, {name} | {seconds:.2f} | {seconds / whole:.1f} x |")


def beside_a_job(server: Server) -> None:
    print("\n| /price | p50, ms | p99, ms |\n|---|---|---|")
    requests = [request for request, _ in zip(ticks(ASIAN, 1), range(200), strict=False)]
    for name in ("Idle", "Beside a job"):
        location = name != "Idle" and submit(server, slow(10_000))
        latencies = asyncio.run(call(server.port, requests, 1))
        print(f"| {name} | {percentile(latencies, 0.5):.1f} | {percentile(latencies, 0.99):.1f} |")
    server.client.delete(location)


def main() -> None:
    book = desk_book(1000)
    with Server(workers=2) as two:
        post(two, desk_book(100))
        growth(two)
        with Server(workers=1) as one:
            alone, together = (best(lambda s=server: post(s, book | {"cache": False})[0]) for server in (one, two))
        print("\n| 1,000 trades, cache off | Seconds | Speed-up |\n|---|---|---|")
        print(f"| One worker | {alone:.2f} | |\n| Two workers | {together:.2f} | {alone / together:.2f} x |")
        ladder_against_calls(two)
        beside_a_job(two)


if __name__ == "__main__":
    main()
