"""The control variate of a barrier that is watched on dates: a European claim that is sold at the hit.

The claim pays the option less its mirror image in the barrier, so it is worth almost nothing there (Carr, Ellis and
Gupta, 1998). Its value is a martingale with a known mean, and only what it fetches at the hit is left to sample.
The mirror only has to be about right: any claim leaves the estimate unbiased.
"""

import math

import numpy as np
from scipy.special import ndtr

from tiltmc import simd
from tiltmc.arrays import Block, Indices, Vector
from tiltmc.compiler import kernel
from tiltmc.models.base import Lognormal, Paths
from tiltmc.problem import Problem
from tiltmc.products.base import Piece

_OVERSHOOT = 0.5826  # The mean, in a step's standard deviations. Broadie, Glasserman and Kou (1997).
_FEWEST_DATES = 20  # With fewer, smoothing does better.
_LEAST_CHANCE = 0.05  # Of a hit. Paths that seldom hit could miss the remainder, and not show it in their error.
_STEEPEST = 3.0  # The mirror's power times the log-spot's deviation. A steeper image has too heavy a tail.


def replicate(problem: Problem) -> "Replicated | None":
    """`None` unless the product has such a barrier, and the model knows the claim's value on every date."""
    simulation, knock = problem.simulation, problem.product.knock()
    if knock is None or not isinstance(simulation, Lognormal) or (variances := simulation.total_variances) is None:
        return None
    if len(variances) < _FEWEST_DATES or not variances[-1] > variances[0] + 1e-10:
        return None
    room = knock.side * (np.log(simulation.forwards[:, 0] / knock.level) - 0.5 * variances)
    is_likely = ndtr(-room / np.sqrt(variances + 1e-300)).max() > 0.5 * _LEAST_CHANCE
    steepness = (abs(_power(simulation.forwards[:, 0], variances)) + 1) * math.sqrt(variances[-1])
    return Replicated(problem) if is_likely and steepness < _STEEPEST else None


def _power(forwards: Vector, variances: Vector) -> float:
    """Of the spot, that weights a mirror image so as to offset the drift."""
    return 1 - 2 * math.log(forwards[-1] / forwards[0]) / max(variances[-1] - variances[0], 1e-12)


class Replicated:
    jumps = True

    def __init__(self, problem: Problem) -> None:
        simulation, knock = problem.simulation, problem.product.knock()
        assert knock and isinstance(simulation, Lognormal) and simulation.total_variances is not None
        self._problem, self._knock = problem, knock
        self.noise, self.cost = problem.noise, simulation.cost + 0.3 * len(simulation.forwards) + 60
        # Spots are measured as log(spot / barrier). Entry 0 is today, where only a spot's forward matters.
        forwards = np.log(simulation.forwards[:, 0] / knock.level)
        self._forwards, variances = np.append(forwards[0], forwards), np.append(0.0, simulation.total_variances)
        self._steps, self._to_come = np.sqrt(np.maximum(np.diff(variances), 1e-24)), variances[-1] - variances

        step, power = float(np.median(self._steps)), _power(simulation.forwards[:, 0], simulation.total_variances)
        untouched = (0.0, math.inf) if knock.side > 0 else (-math.inf, 0.0)
        forfeited = _terms([*knock.unless_hit, Piece(0.0, math.inf, -knock.at_hit, 0.0)], knock.level, *untouched)
        self._image = _image(forfeited, -knock.side * _OVERSHOOT * step, power)
        self._claim = np.vstack((forfeited, self._image))
        today, dates = np.zeros(1, np.int64), np.arange(1, len(variances))
        both = np.vstack((self._claim, _terms(knock.always, knock.level, -math.inf, math.inf)))
        self._mean = knock.at_hit + self._value(both, today, forwards[:1])[0]
        near, far = (self._value(self._claim, dates, np.full(len(dates), -knock.side * step * by)) for by in (0.1, 1.3))
        self._slopes = (near - far) / (1.2 * step)

    def _value(self, terms: Block, dates: Indices, logs: Vector) -> Vector:
        """Undiscounted, for spots on those dates."""
        to_come = self._to_come[dates]
        return _expected(terms, logs + (self._forwards[-1] - self._forwards[dates]) - 0.5 * to_come, to_come)

    def __call__(self, normals: Block) -> Vector:
        paths, knock = self._problem.simulation.paths(normals), self._knock
        assert isinstance(paths, Paths)
        spots = paths.spots[:, 0]
        last = len(spots) - 1
        dates = _first_hits(np.ascontiguousarray(spots[:last]), knock.level, knock.side).astype(np.int64)
        # A path that lives to the last step differs from the claim only by the image, whose mean is known.
        payoffs = self._mean - self._value(self._image, np.full(len(dates), last), np.log(spots[-2] / knock.level))
        hit = np.flatnonzero(dates < last)
        dates = dates[hit]
        logs, steps = np.log(spots[dates, hit] / knock.level), self._steps[dates]
        before = np.where(dates > 0, np.log(spots[dates - 1, hit] / knock.level), self._forwards[0])

        # Most of what the claim fetches is in proportion to the overshoot, whose mean is known from the date before.
        expected = knock.side * (before + np.diff(self._forwards)[dates] - 0.5 * steps**2)
        edge = np.clip(-expected / steps, -35.0, 35.0)
        surprise = knock.side * logs - expected + steps * np.exp(-0.5 * edge**2) / (simd.ROOT_TWO_PI * ndtr(edge))
        fetched = self._value(self._claim, dates + 1, logs) - self._slopes[dates] * surprise

        payoffs[hit] = self._mean - fetched + knock.at_hit * (paths.discounts[dates] / paths.expiry_discount - 1)
        return payoffs * paths.expiry_discount

    def on(self, problem: Problem) -> "Replicated":
        return Replicated(problem)

    def raw_sample(self, normals: Block) -> tuple[Vector, float]:
        return self._problem.raw_sample(normals)


def _terms(pieces: list[Piece], level: float, floor: float, ceiling: float) -> Block:
    """Rows of (size, power, low, high): each pays size * exp(power * y) for y = log(spot / level) between the two."""
    rows = []
    for low, high, constant, slope in pieces:
        low, high = (math.log(edge / level) if edge > 0 else -math.inf for edge in (low, high))
        low, high = max(low, floor), min(high, ceiling)
        rows += [
            (size, power, low, high) for power, size in enumerate((constant, slope * level)) if size and low < high
        ]
    return np.array(rows, dtype=float).reshape(-1, 4)


def _image(terms: Block, mirror: float, power: float) -> Block:
    """The terms' reflection in y = `mirror`, sold."""
    sizes, powers, lows, highs = terms.T
    image = -sizes * np.exp((2 * powers - power) * mirror), power - powers, 2 * mirror - highs, 2 * mirror - lows
    return np.column_stack(image)


@kernel
def _first_hits(spots: Block, level: float, side: float) -> Vector:
    """The number of dates, for a path that never hits."""
    dates = np.full(spots.shape[1], float(len(spots)))
    for date in range(len(spots)):
        spot = spots[date]
        for p in range(len(dates)):
            dates[p] = min(dates[p], date if side * (spot[p] - level) <= 0 else np.inf)
    return dates


@kernel
def _expected(terms: Block, means: Vector, variances: Vector) -> Vector:
    """The terms' summed mean, for normal y."""
    values = np.zeros(len(means))
    for term in range(len(terms)):
        size, power, low, high = terms[term]
        for p in range(len(values)):
            centre, scale = means[p] + power * variances[p], 1 / math.sqrt(max(variances[p], 1e-200))
            below, above = (
                simd.clip((low - centre) * scale, -37.0, 37.0),
                simd.clip((high - centre) * scale, -37.0, 37.0),
            )
            side = -1.0 if below + above > 0 else 1.0  # The smaller tails keep their digits.
            chance = side * (simd.normal_cdf(side * above) - simd.normal_cdf(side * below))
            values[p] += size * chance * simd.exp(min(0.5 * power * (means[p] + centre), 600.0))
    return values
