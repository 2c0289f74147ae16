"""Constant elasticity of variance, by a scheme that keeps the forward and absorbs at zero.

Away from zero a step is the Ito-Taylor expansion in Hermite polynomials, of weak order two. Near zero, where that
could turn negative, it is the quadratic-exponential draw of Andersen (2008), which has a mass at zero.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, gammaincc

from tiltmc import checks, simd
from tiltmc.arrays import Block, Vector
from tiltmc.compiler import inline, kernel
from tiltmc.errors import InvalidInput
from tiltmc.models.base import Bump
from tiltmc.models.equity import Carry

_MOST_VOLATILITY = 5.0
_MOST_LOST_FORWARD = 1e-6
_NEAR_ZERO = 0.22  # A step's relative deviation, from which zero is within reach. It is less where beta < 0.


@dataclass(frozen=True)
class CEV:
    """dS = (rate - yield) S dt + sigma S^beta dW. A spot that reaches zero stays there."""

    sigma: float
    beta: float

    def relative(self, spot: float) -> float:
        """The volatility at `spot`, as Black-Scholes would quote it."""
        return self.sigma * spot ** (self.beta - 1)

    def checked(self, spot: float) -> "CEV":
        beta = checks.number("model.cev.beta", self.beta, -4.0, 2.0)
        cev = CEV(checks.number("model.cev.sigma", self.sigma, 0.0, 1e80), beta)
        if cev.relative(spot) > _MOST_VOLATILITY:
            message = f"gives a volatility of {100 * cev.relative(spot):.4g}% at the spot, and the limit is 500%"
            remedy = f"sigma is volatility x spot^(1 - beta), so write {0.2 * spot ** (1 - beta):.4g} for 20%"
            raise InvalidInput("model.cev.sigma", f"{message}: {remedy}")
        return cev


class CEVScheme:
    """The spot over its growth is a driftless CEV process on a clock of its own."""

    def __init__(self, cev: CEV, spot: float, carry: Carry, bump: Bump) -> None:
        self._beta, start, log_growth = cev.beta, spot * (1 + bump.spot), carry.log_growth[:, 0]
        self._forwards = start * np.exp(log_growth)
        pace = np.clip(2 * (cev.beta - 1) * log_growth, -200.0, 200.0)
        clock = carry.steps * np.exp(pace[:-1]) * exprel(np.diff(pace))
        self._deviations = CEV(cev.sigma + bump.volatility, cev.beta).relative(start) * np.sqrt(clock)
        variance = float(self._deviations @ self._deviations)
        if cev.beta > 1 and variance and not any(bump):
            lost = gammaincc(0.5 / (cev.beta - 1), 0.5 / (variance * (cev.beta - 1) ** 2))
            if lost > _MOST_LOST_FORWARD:
                message = f"above 1 makes a bubble: the spot's mean falls short of its forward by a share of {lost:.2g}"
                raise InvalidInput("model.cev.beta", f"{message}, so prices are not unique. Lower beta or sigma")

    def simulate(self, normals: Block, with_variances: bool) -> tuple[Block, Block]:
        """The spots at each time, and the log-spot's variance over each step."""
        return _simulate(normals, self._forwards, self._deviations, self._beta, with_variances)


@inline
def _taylor_growth(deviation: float, beta: float, z: float) -> float:
    third = 0.25 * (beta - 1.0) * z + (2.0 * beta - 1.0) / 6.0 * z * (z * z - 3.0)
    return max(1.0 + deviation * (z + deviation * beta * (0.5 * (z * z - 1.0) + deviation * third)), 0.0)


@inline
def _matched_growth(variance: float, z: float) -> float:
    """With a mean of 1, and never negative."""
    inverse = 2.0 / min(variance, 1.5)
    centre = inverse - 1.0 + math.sqrt(inverse * (inverse - 1.0))
    quadratic = (math.sqrt(centre) + z) ** 2 / (1.0 + centre)
    alive = 2.0 / (variance + 1.0)
    exponential = max(simd.log(alive / max(simd.normal_cdf(-z), 1e-300)), 0.0) / alive
    return quadratic if variance <= 1.5 else exponential


@kernel
def _simulate(
    normals: Block, forwards: Vector, deviations: Vector, beta: float, with_variances: bool
) -> tuple[Block, Block]:
    steps, width = normals.shape
    spots, variances = np.empty((steps + 1, width)), np.empty((steps * with_variances, width))
    spots[0] = forwards[0]
    levels, scales, growths = np.ones(width), np.ones(width), np.empty(width)
    near = _NEAR_ZERO / (1.0 - 1.2 * min(beta, 0.0))
    # Below beta = 1/2, absorption holds a step's variance to a lower power of its deviation.
    power = 1.0 / (1.0 - min(beta, 0.5))
    for step in range(steps):
        normal, out, size, forward = normals[step], spots[step + 1], deviations[step], forwards[step + 1]
        close = 0
        for p in range(width):
            growths[p] = _taylor_growth(size * scales[p], beta, normal[p])
            close += abs(size) * scales[p] > near
        if close:
            for p in range(width):
                deviation = abs(size) * scales[p] + 1e-30
                variance = min(deviation * deviation, 1.6 * simd.exp(power * simd.log(deviation)))
                matched = _matched_growth(variance, normal[p])
                growths[p] = matched if deviation > near else growths[p]
        if with_variances:
            variances[step] = scales
        for p in range(width):
            levels[p] *= growths[p]
            out[p] = forward * levels[p]
            scale = simd.exp(min((beta - 1.0) * simd.log(levels[p]), 60.0))
            scales[p] = scale if levels[p] > 0.0 else 0.0
        if with_variances:
            opening = variances[step]
            for p in range(width):
                opening[p] *= size * size * simd.clip(scales[p], 0.5 * opening[p], 2.0 * opening[p])
    return spots, variances
