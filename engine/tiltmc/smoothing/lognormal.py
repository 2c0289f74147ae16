"""Smoothing in closed form, where the model is lognormal along a line and the product can integrate over it.

Also called preintegration or conditional Monte Carlo. The smoothed payoff takes the same normals as the raw one,
and is constant along the line, so every construction and proposal works on top of it unchanged.
"""

import numpy as np

from tiltmc.arrays import Block, Vector
from tiltmc.models.base import Line, Lognormal, Paths, Sweep
from tiltmc.problem import Problem
from tiltmc.products.base import Smoothable
from tiltmc.simd import ROOT_TWO_PI
from tiltmc.smoothing.powers import PowerControl, fit_powers

_MOST_HEDGE_GROUPS = 128


class LineSmoothed:
    """`hedge` is a static holding of each forward. It and `powers` are control variates, less their means."""

    def __init__(
        self,
        problem: Problem,
        exposure: Block,
        sweep: Sweep,
        hedge: Vector | None = None,
        powers: PowerControl | None = None,
    ) -> None:
        assert isinstance(problem.product, Smoothable) and isinstance(problem.simulation, Lognormal)
        self._problem, self._product, self._simulation = problem, problem.product, problem.simulation
        self._exposure, self._sweep, self._hedge, self._powers = exposure, sweep, hedge, powers
        self._control_mean = 0.0 if hedge is None else float(hedge @ sweep.centre.forwards.ravel())
        self._control_mean += powers.mean(problem.simulation) if powers else 0.0
        self.noise = problem.noise
        self.cost = (
            problem.cost * (1 + self._product.separately) + 4.5 * exposure.size + 25 + (powers.cost if powers else 0)
        )
        self.jumps = problem.jumps and self._product.separately

    def __call__(self, normals: Block) -> Vector:
        line = self._sweep.line(normals)
        values = self._product.expected(line)
        if self._powers:
            values -= self._powers(line)
        if self._hedge is not None:
            values -= self._hedge @ line.forwards.reshape(len(self._hedge), -1) - self._control_mean
        return values

    def on(self, problem: Problem) -> "LineSmoothed":
        assert isinstance(problem.simulation, Lognormal)
        sweep = problem.simulation.sweep(self._exposure, self._product.separately)
        assert sweep is not None
        return LineSmoothed(problem, self._exposure, sweep, self._hedge, self._powers)

    def hedged(self) -> "LineSmoothed":
        """With the hedge that is tangent at today's forwards. For an Asian it is the bound of Rogers and Shi (1995)."""
        centre, problem = self._sweep.centre, self._problem
        forwards = centre.forwards.ravel()
        if len(forwards) == 1 and self.noise.dimension == 1:
            return self
        powers = None
        if self._simulation.has_step_bias:
            deviation = float(problem.trade.model.deviations(float(problem.timeline.dates[-1]))[0])
            powers = fit_powers(self._simulation, centre, deviation, self._product.expected)
        count = min(len(forwards), _MOST_HEDGE_GROUPS)
        dates, assets, _ = centre.forwards.shape
        # Neighbouring dates of one asset share a holding where there are many.
        groups = (np.arange(len(forwards)).reshape(assets, dates).T * count // len(forwards)).ravel()
        step = 0.5 if powers else 1e-6  # What the powers leave is a straight line with ripples on it.
        bumped = np.empty((len(forwards), count + 1))
        bumped[:] = forwards[:, None]
        bumped[np.arange(len(forwards)), groups] *= 1 + step
        wide = bumped.reshape(dates, assets, count + 1)
        spots = None if centre.spots is None else wide
        line = centre._replace(forwards=wide, slopes=centre.slopes.repeat(count + 1, 2), spots=spots)
        values = self._product.expected(line) - (powers(line) if powers else 0.0)
        hedge = (values[:-1] - values[-1]) / (step * np.bincount(groups, forwards))
        return LineSmoothed(problem, self._exposure, self._sweep, hedge[groups], powers)

    def raw_sample(self, normals: Block) -> tuple[Vector, Vector]:
        """Raw payoffs and their weights. They are spread evenly along the line, so as to reach a far strike."""
        line, width = self._sweep.line(normals), normals.shape[1]
        if line.spots is not None:
            return self._product_payoff(line, line.spots), np.ones(width)
        t = (np.arange(width) + 0.5) * (18 / width) - 9
        spots = line.forwards * np.exp(line.slopes * (t - 0.5 * line.slopes))
        return self._product_payoff(line, spots), np.exp(-0.5 * t * t) * (18 / ROOT_TWO_PI)

    def _product_payoff(self, line: Line, spots: Block) -> Vector:
        return self._problem.product.payoff(Paths(spots, line.discounts, line.expiry_discount))


def offers_line(problem: Problem) -> bool:
    simulation, product = problem.simulation, problem.product
    if not (isinstance(simulation, Lognormal) and isinstance(product, Smoothable) and product.can_smooth):
        return False
    return simulation.sweep(np.ones_like(simulation.forwards), product.separately) is not None


def smooth_along_line(problem: Problem) -> LineSmoothed | None:
    """Aim a line at the payoff's kink. `None` where no line is found on which the payoff can be integrated."""
    simulation, product = problem.simulation, problem.product
    if not (isinstance(simulation, Lognormal) and isinstance(product, Smoothable) and product.can_smooth):
        return None
    forwards = simulation.forwards[:, :, None]
    centre = Line(forwards, np.zeros_like(forwards), np.ones(len(forwards)), 1.0, forwards)
    for _ in range(1 if forwards.size == 1 else 3):
        exposure = product.exposure(centre)
        exposure = exposure / (np.abs(exposure).max() or 1.0)
        if (sweep := simulation.sweep(exposure, product.separately)) is None:
            return None
        centre = sweep.centre
    for _ in range(40):
        if product.is_monotone(sweep.centre):
            return LineSmoothed(problem, exposure, sweep)
        # Correlation drags some spot against its exposure: lean on that spot until it moves the right way.
        against = exposure * sweep.centre.slopes[:, :, 0] < 0
        exposure = exposure + against * (0.2 * exposure + 0.02 * np.sign(exposure))
        if not against.any() or (sweep := simulation.sweep(exposure, product.separately)) is None:
            break
    return None
