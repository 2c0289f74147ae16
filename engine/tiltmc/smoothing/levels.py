"""Where single spots cross fixed levels along a line on which they all rise."""

import math

import numpy as np

from tiltmc import simd
from tiltmc.arrays import Block, Cube, Vector
from tiltmc.compiler import kernel
from tiltmc.smoothing.sums import FAR


@kernel
def crossings(forwards: Cube, slopes: Cube, levels: Block, tie: float) -> Block:
    """`[date, path]`: the t beyond which every asset is above its level, from `levels[date, asset]`.

    A spot that the line does not move counts as above a level that it equals if `tie` is 1, and as below if -1.
    """
    dates, assets, width = forwards.shape
    found = np.full((dates, width), -FAR)
    for date in range(dates):
        for asset in range(assets):
            forward, slope, out = forwards[date, asset], slopes[date, asset], found[date]
            log_level = math.log(levels[date, asset]) - 1e-14 * tie
            for p in range(width):
                t = (log_level - simd.log(forward[p])) / max(slope[p], 1e-100) + 0.5 * slope[p]
                out[p] = simd.clip(t, out[p], FAR)
    return found


@kernel
def lowest_below(forwards: Block, slopes: Block, edge: Vector) -> Vector:
    """E[the lowest of the rows; t < edge]. Each is the lowest on one interval, between its meetings with the rest."""
    rows, width = forwards.shape
    intercepts, total = np.empty((rows, width)), np.zeros(width)
    for row in range(rows):
        for p in range(width):
            intercepts[row, p] = simd.log(forwards[row, p]) - 0.5 * slopes[row, p] ** 2
    for row in range(rows):
        low, high, slope, intercept = np.full(width, -FAR), edge.copy(), slopes[row], intercepts[row]
        for other in range(rows):
            if other == row:
                continue
            # Between parallel or equal rows, the earlier one counts as steeper and lower.
            nudge, other_slope, other_intercept = 1e-13 if row < other else -1e-13, slopes[other], intercepts[other]
            for p in range(width):
                steeper = slope[p] - other_slope[p] + nudge
                meeting = (other_intercept[p] - intercept[p]) / steeper
                high[p] = min(high[p], meeting if steeper > 0 else FAR)
                low[p] = max(low[p], -FAR if steeper > 0 else meeting)
        for p in range(width):
            chance = simd.normal_cdf(high[p] - slope[p]) - simd.normal_cdf(low[p] - slope[p])
            total[p] += forwards[row, p] * max(chance, 0.0)
    return total
