"""One long run on one worker and on two, over HTTP.

python -m benchmarks.scaling
"""

import time

from benchmarks.desk import ASIAN
from tests.servers import Server

RUNS = {
    "crude, 2^23 paths": {"method": "crude", "accuracy": {"paths": 2**23, "max_ms": 60_000}},
    "crude, to 1.5e-3": {"method": "crude", "accuracy": {"rel_tol": 1.5e-3, "max_ms": 60_000}},
    "auto, 2^22 paths": {"method": "auto", "accuracy": {"paths": 2**22, "max_ms": 60_000}},
}


def main() -> None:
    print("| 64-fixing Asian | One worker (s) | Two workers (s) | Speed-up | Same bits |\n|---|---|---|---|---|")
    with Server(workers=1) as one, Server(workers=2) as two:
        for name, options in RUNS.items():
            best, prices = {one: float("inf"), two: float("inf")}, set()
            for server in [one, two] * 2:
                began = time.perf_counter()
                prices.add(server.price(ASIAN | options, cache=False)["price"])
                best[server] = min(best[server], time.perf_counter() - began)
            same = "yes" if len(prices) == 1 else "NO"
            print(f"| {name} | {best[one]:.2f} | {best[two]:.2f} | {best[one] / best[two]:.2f} x | {same} |")


if __name__ == "__main__":
    main()
