"""The trades on which peers are compared: one-year calls on spots of 100, at 30% volatility and a rate of 5%."""

from typing import NamedTuple

SPOT, VOLATILITY, RATE, CORRELATION = 100.0, 0.3, 0.05, 0.3
TOLERANCE = 1e-4


class Case(NamedTuple):
    kind: str  # asian, average or max
    size: int  # Fixings or assets.
    strike: float

    def __str__(self) -> str:
        what = {"asian": "Asian, {} fixings", "average": "Basket of {}", "max": "Max of {}"}[self.kind]
        return f"{what.format(self.size)}, K = {self.strike:g}"


class Timing(NamedTuple):
    """The time to reach the tolerance."""

    seconds: float
    error: float  # Relative, against the reference, of the longest run that was made.
    extrapolated: bool = False


CASES = [
    *(Case("asian", 64, strike) for strike in (80, 100, 140)),
    Case("asian", 16, 100),
    Case("asian", 256, 100),
    *(Case("average", 16, strike) for strike in (100, 140)),
    *(Case("max", assets, 150) for assets in (2, 4)),
]
