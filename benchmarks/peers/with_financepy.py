"""FinancePy pins an older numba, so this file runs in an environment of its own: name its Python in FINANCEPY_PYTHON.

Its paths are antithetic pairs of pseudo-random ones, and its Asian has a geometric control variate.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

from benchmarks.peers.cases import CORRELATION, RATE, SPOT, TOLERANCE, VOLATILITY, Case, Timing

_SEEDS = 12


def _call(*arguments: object) -> list[list[float]]:
    command = [os.environ["FINANCEPY_PYTHON"], "-m", __name__, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])


def seconds_per_crude_path(case: Case, pairs: int = 2**15) -> float:
    """Each pair counts as two paths, although they share their normals."""
    return min(seconds for _, seconds in _call(case, pairs, True)) / (2 * pairs)


def time_to_tolerance(case: Case, reference: float) -> Timing:
    """Extrapolated from the scatter between seeds, which falls as the root of the paths."""
    prices, seconds = zip(*_call(case, 2**20 // case.size, False), strict=True)
    shortfall = 1.96 * statistics.stdev(prices) / (TOLERANCE * reference)
    return Timing(min(seconds) * shortfall**2, abs(statistics.fmean(prices) / reference - 1), extrapolated=True)


def _geometric_call(case: Case) -> float:
    mean = (RATE - VOLATILITY**2 / 2) * (case.size + 1) / (2 * case.size)
    deviation = VOLATILITY * math.sqrt((case.size + 1) * (2 * case.size + 1) / 6) / case.size
    low, cdf = (math.log(SPOT / case.strike) + mean) / deviation, statistics.NormalDist().cdf
    return math.exp(-RATE) * (SPOT * math.exp(mean + deviation**2 / 2) * cdf(low + deviation) - case.strike * cdf(low))


def _pricer(case: Case, pairs: int, crude: bool) -> Callable[[int], float]:
    import numpy as np
    from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
    from financepy.models import equity_asian_option_mc as asian
    from financepy.products.equity import EquityBasketOption, EquityRainbowOption, EquityRainbowOptionTypes
    from financepy.utils import Date, OptionTypes

    call, strike, size = OptionTypes.EUROPEAN_CALL, float(case.strike), case.size
    if case.kind == "asian":
        terms = (0.0, 1.0, 1.0, strike, size, call.value, SPOT, RATE, 0.0, VOLATILITY, pairs)
        if crude:
            return lambda seed: asian.equity_asian_value_mc_fast_numba(*terms, seed, 0.0)
        return lambda seed: asian.equity_asian_value_mc_fast_cv_numba(*terms, seed, 0.0, _geometric_call(case))
    today, expiry = Date(1, 1, 2025), Date(1, 1, 2026)
    if case.kind == "max":
        option = EquityRainbowOption(expiry, EquityRainbowOptionTypes.CALL_ON_MAXIMUM, [strike], size)
    else:
        option = EquityBasketOption(expiry, strike, call, size)
    curves = FlatDiscountCurve(today, RATE), [FlatDiscountCurve(today, 0.0)] * size
    market = np.full(size, SPOT), *curves, np.full(size, VOLATILITY), CORRELATION + (1 - CORRELATION) * np.eye(size)
    return lambda seed: option.value_mc(today, *market, pairs, seed)


def _measure(case: list, pairs: int, crude: bool) -> list[tuple[float, float]]:
    pricer, runs = _pricer(Case(*case), pairs, crude), []
    pricer(0)
    for seed in range(1, _SEEDS + 1):
        began = time.perf_counter()
        runs.append((float(pricer(seed)), time.perf_counter() - began))
    return runs


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
