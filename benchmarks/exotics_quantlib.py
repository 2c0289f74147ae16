"""QuantLib's side of `benchmarks.exotics`. All trades last one year, of 360 days."""

import math
import time
from collections.abc import Callable
from typing import Any

import QuantLib as ql

from tiltmc import Asian, Barrier, Heston

_TODAY, _YEAR = ql.Date(1, 1, 2024), 360
_TOLERANCE = 1e-3
_LONGEST_RUN = 1.5
_PSEUDO_PATHS = 2**13
_HESTON_STEPS = 12  # One for each fixing, the fewest there can be. The control takes out most of their bias.

Option = Callable[[int], Any]  # From the number of paths.


def _flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, ql.Actual360()))


def _process(model: Any) -> Any:
    ql.Settings.instance().evaluationDate = _TODAY
    spot = ql.QuoteHandle(ql.SimpleQuote(model.spot))
    if isinstance(model, Heston):
        return ql.HestonProcess(
            _flat(model.rate), _flat(0), spot, model.v0, model.kappa, model.theta, model.sigma, model.rho
        )
    volatility = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), model.volatility, ql.Actual360())
    return ql.BlackScholesProcess(spot, _flat(model.rate), ql.BlackVolTermStructureHandle(volatility))


def _candidates(model: Any, product: Any) -> dict[str, Option]:
    """By their settings. Those named Sobol have no error estimate."""
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if product.option == "call" else ql.Option.Put, product.strike)
    process, at_expiry = _process(model), ql.EuropeanExercise(_TODAY + _YEAR)
    pseudo, sobol = {"traits": "pseudorandom", "antitheticVariate": True}, {"traits": "lowdiscrepancy"}
    if isinstance(product, Barrier):
        option = ql.BarrierOption(ql.Barrier.DownOut, product.barrier, 0.0, payoff, at_expiry)
        discrete = product.monitoring != "continuous"
        engine, shared = ql.MCBarrierEngine, {"timeSteps": product.monitoring if discrete else 1, "isBiased": discrete}
        settings = {"antithetic": pseudo, "Sobol, bridge": sobol | {"brownianBridge": True}}
    elif isinstance(product, Asian):
        dates = [_TODAY + _YEAR * fixing // product.fixings for fixing in range(1, product.fixings + 1)]
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, at_expiry)
        engine, shared = ql.MCDiscreteArithmeticAPHestonEngine, {"timeSteps": _HESTON_STEPS}
        control = {"controlVariate": True}
        settings = {"antithetic, control": pseudo | control, "Sobol, control": sobol | control}
    else:  # The American engine exercises on its time steps, so with these it prices the Bermudan.
        option = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + _YEAR))
        engine, shared = ql.MCAmericanEngine, {"timeSteps": product.exercises, "polynomOrder": 3}
        shared |= {"nCalibrationSamples": 2**13, "seedCalibration": 2}
        settings = {"antithetic": pseudo, "antithetic, control": pseudo | {"controlVariate": True}, "Sobol": sobol}

    def with_engine(own: dict[str, Any]) -> Option:
        def build(paths: int) -> Any:
            option.setPricingEngine(engine(process, requiredSamples=paths, seed=1, **shared, **own))
            return option

        return build

    return {name: with_engine(own) for name, own in settings.items()}


def _timed(option: Any) -> tuple[float, float]:
    began = time.process_time()
    return option.NPV(), time.process_time() - began


def _pseudo_seconds(build: Option, reference: float) -> float:
    """Until its own 95% interval is within the tolerance, from a short run. Any bias is forgiven."""
    fixed = _timed(build(2))[1]
    option = build(_PSEUDO_PATHS)
    seconds = _timed(option)[1]
    return fixed + (seconds - fixed) * (1.96 * option.errorEstimate() / (_TOLERANCE * reference)) ** 2


def _sobol_seconds(build: Option, reference: float, to_beat: float) -> float:
    """The first size that, like the two after it, is within the tolerance. Else the error is taken as 1 / paths."""
    runs: list[tuple[float, float]] = []
    while len(runs) < 3 or runs[-1][1] < min(_LONGEST_RUN, 4 * to_beat):
        price, seconds = _timed(build((1024 << len(runs)) - 1))
        runs.append((abs(price / reference - 1) / _TOLERANCE, seconds))
        if len(runs) >= 3 and all(error <= 1 for error, _ in runs[-3:]):
            return runs[-3][1]
    if runs[-1][0] <= 1:
        return runs[-2][1] if runs[-2][0] <= 1 else runs[-1][1]
    return max(math.sqrt(sum((error * seconds) ** 2 for error, seconds in runs[-3:]) / 3), runs[-1][1])


def best_times(model: Any, product: Any, reference: float) -> list[tuple[float, str]]:
    """The least seconds and their settings: for a run that knows its own error, and for Sobol with hindsight."""
    candidates = _candidates(model, product)
    pseudo = min((_pseudo_seconds(build, reference), name) for name, build in candidates.items() if "Sobol" not in name)
    sobol = (math.inf, "")
    for name, build in candidates.items():
        if "Sobol" in name:
            sobol = min(sobol, (_sobol_seconds(build, reference, sobol[0]), name))
    return [pseudo, sobol]


def heston_path_seconds(model: Heston, steps: int) -> float:
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, model.spot), ql.EuropeanExercise(_TODAY + _YEAR))
    engine = ql.MCEuropeanHestonEngine(_process(model), "pseudorandom", steps, requiredSamples=_PSEUDO_PATHS, seed=1)
    option.setPricingEngine(engine)
    return _timed(option)[1] / _PSEUDO_PATHS
