"""QMCPy, with principal components, under whichever of its two Sobol stopping rules is faster."""

import math
import time
import warnings
from typing import Any

import numpy as np
import qmcpy

from benchmarks.peers.cases import CORRELATION, RATE, SPOT, TOLERANCE, VOLATILITY, Case, Timing

_MOST_NORMALS = 2**25


def _integrand(case: Case, sampler: Any) -> Any:
    if case.kind == "asian":
        market = {"volatility": VOLATILITY, "start_price": SPOT, "interest_rate": RATE, "strike_price": case.strike}
        return qmcpy.FinancialOption(sampler, option="ASIAN", asian_mean_quadrature_rule="RIGHT", **market)
    covariance = VOLATILITY**2 * (CORRELATION + (1 - CORRELATION) * np.eye(case.size))
    returns = qmcpy.Gaussian(sampler, mean=RATE - VOLATILITY**2 / 2, covariance=covariance, decomp_type="PCA")
    combine = np.max if case.kind == "max" else np.mean
    return qmcpy.CustomFun(
        returns, lambda x: math.exp(-RATE) * np.maximum(SPOT * combine(np.exp(x), -1) - case.strike, 0)
    )


def _run(case: Case, reference: float, replicated: bool) -> Timing:
    """Where it hits the size limit, its own error bound is taken to fall as 1 / paths."""
    limits = {"abs_tol": 0.0, "rel_tol": TOLERANCE, "n_limit": _MOST_NORMALS // max(case.size, 8)}
    began = time.perf_counter()
    if replicated:
        sampler = qmcpy.DigitalNetB2(case.size, seed=7, replications=8)
        rule = qmcpy.CubQMCRepStudentT(_integrand(case, sampler), alpha=0.05, **limits)
    else:
        rule = qmcpy.CubQMCNetG(_integrand(case, qmcpy.DigitalNetB2(case.size, seed=7)), **limits)
    price, data = rule.integrate()
    seconds = time.perf_counter() - began
    shortfall = float(data.comb_bound_high - data.comb_bound_low) / (2 * TOLERANCE * reference)
    return Timing(seconds * max(shortfall, 1.0), abs(float(price) / reference - 1), shortfall > 1.01)


def time_to_tolerance(case: Case, reference: float) -> Timing:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return min(_run(case, reference, replicated) for replicated in (False, True))
