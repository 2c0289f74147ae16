"""Time and memory as a trade grows tenfold, on one worker under a memory cap. Linux only.

python -m benchmarks.growth
"""

import re
import resource
import time
from pathlib import Path
from typing import Any

from benchmarks.desk import ASIAN
from tests.servers import Server

CAP_BYTES = 2 << 30


def asian(dates: int = 252, paths: int = 16_384) -> dict[str, Any]:
    return ASIAN | {"product": ASIAN["product"] | {"fixings": dates}, "accuracy": {"paths": paths, "max_ms": 100_000}}


def basket(assets: int, dates: int = 1) -> dict[str, Any]:
    request = asian(dates)
    model = request["model"] | {"spot": [100] * assets, "correlation": 0.3}
    return request | {"model": model, "product": request["product"] | {"type": "basket", "combine": "average"}}


SIZES = {
    "252 fixings": asian(),
    "2,520 fixings": asian(2520),
    "10 assets": basket(10),
    "100 assets": basket(100),
    "10 assets x 120 dates": basket(10, 120),
    "100 assets x 120 dates": basket(100, 120),
    "64 fixings, 2^20 paths": asian(64, 2**20),
    "64 fixings, 10 x 2^20 paths": asian(64, 10 * 2**20),
}


def main() -> None:
    print("| Trade, `auto`, 16,384 paths unless stated | Time (ms) | Worker's CPU (ms) | Worker's peak memory (MiB) |")
    print("|---|---|---|---|")
    with Server() as server:
        [worker] = server.workers()
        for pid in (server.process.pid, worker.pid):
            resource.prlimit(pid, resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
        for name, request in SIZES.items():
            Path(f"/proc/{worker.pid}/clear_refs").write_text("5")  # Resets the peak.
            began, cpu_before = time.perf_counter(), sum(worker.cpu_times()[:2])
            assert server.price(request, cache=False)["converged"]
            ms, cpu_ms = 1000 * (time.perf_counter() - began), 1000 * (sum(worker.cpu_times()[:2]) - cpu_before)
            [peak_kib] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{worker.pid}/status").read_text())
            print(f"| {name} | {ms:,.0f} | {cpu_ms:,.0f} | {int(peak_kib) / 1024:.0f} |")


if __name__ == "__main__":
    main()
