"""Time to 1e-4 relative accuracy, on one thread with no stored plan, against the fastest peer on each case.

The reference is a tiltmc run to 2e-6. Each peer's error against it is printed, which also checks the reference.
"""

import statistics
import time

from benchmarks.peers import ours
from benchmarks.peers.cases import CASES, TOLERANCE, Case, Timing
from tiltmc.warmup import warm_up


def time_ours(case: Case, reference: float) -> Timing:
    """The median time, and the 95th percentile of the true error, over 40 seeds."""
    times, errors = [], []
    for seed in range(1, 41):
        began = time.perf_counter()
        result = ours.price(case, seed=seed, rel_tol=TOLERANCE)
        times.append(time.perf_counter() - began)
        errors.append(abs(result.price / reference - 1))
    return Timing(statistics.median(times), sorted(errors)[37])


def cell(timing: Timing) -> str:
    return f"{1e3 * timing.seconds:,.{int(timing.seconds < 0.1)}f}{'*' * timing.extrapolated} ({timing.error:.0e})"


def main() -> None:
    warm_up()
    peers, ratios = ours.installed_peers(), []
    print("Milliseconds, and in brackets the true relative error. A star marks an extrapolated time.\n")
    print(f"| Case | tiltmc | {' | '.join(peers)} | Ratio |\n|---|{'--:|' * (len(peers) + 2)}")
    for case in CASES:
        reference = ours.price(case, rel_tol=2e-6, max_ms=30_000).price
        mine, theirs = time_ours(case, reference), [peer.time_to_tolerance(case, reference) for peer in peers.values()]
        ratios += [min(theirs).seconds / mine.seconds] if theirs else []
        ratio = f"{ratios[-1]:,.0f}" if theirs else ""
        print(f"| {case} | {' | '.join(map(cell, [mine, *theirs]))} | {ratio} |", flush=True)
    if ratios:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.0f} x; least {min(ratios):.0f} x.")


if __name__ == "__main__":
    main()
