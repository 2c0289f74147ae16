"""A ticking desk, and an HTTP client light enough to share two cores with the server that it measures."""

import asyncio
import json
import random
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

ASIAN: dict[str, Any] = {
    "model": {"type": "black_scholes", "spot": 100, "volatility": 0.3, "rate": 0.05},
    "product": {"type": "asian", "option": "call", "strike": 110, "expiry": 1.0, "fixings": 64},
}


def ticks(request: dict[str, Any], seed: int = 0) -> Iterator[dict[str, Any]]:
    """The request for ever, each time at a new spot within half a percent of its own."""
    moves = random.Random(seed)
    while True:
        yield request | {"model": request["model"] | {"spot": request["model"]["spot"] * moves.uniform(0.995, 1.005)}}


def percentile(values: Sequence[float], fraction: float) -> float:
    return sorted(values)[int(fraction * (len(values) - 1))]


class Reply(NamedTuple):
    status: int
    body: bytes
    ms: float


class Connection(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def open(cls, port: int) -> "Connection":
        return cls(*await asyncio.open_connection("127.0.0.1", port))

    async def price(self, request: dict[str, Any]) -> Reply:
        body = json.dumps(request).encode()
        head = (
            b"POST /price HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
            % len(body)
        )
        return await self.send(head + body)

    async def send(self, message: bytes) -> Reply:
        began = time.perf_counter()
        self.writer.write(message)
        head = await self.reader.readuntil(b"\r\n\r\n")
        length = int(head.partition(b"content-length: ")[2].partition(b"\r")[0])
        body = await self.reader.readexactly(length)
        return Reply(int(head[9:12]), body, 1000 * (time.perf_counter() - began))
