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

_MOST_HEDGE_GROUPS = 128


class LineSmoothed:
    """`hedge`, where given, is a static holding of each forward: a control variate whose mean is zero."""

    def __init__(self, problem: Problem, exposure: Block, sweep: Sweep, hedge: Vector | None = None) -> None:
        assert isinstance(problem.product, Smoothable)
        self._problem, self._product, self._exposure, self._sweep = problem, problem.product, exposure, sweep
        self._hedge = hedge
        self._hedge_value = 0.0 if hedge is None else float(hedge @ sweep.centre.forwards.ravel())
        self.noise = problem.noise
        self.cost = problem.cost * (1 + self._product.separately) + 4.5 * exposure.size + 25 * exposure.shape[1]
        self.jumps = problem.jumps and self._product.separately

    def __call__(self, normals: Block) -> Vector:
        line = self._sweep.line(normals)
        values = self._product.expected(line)
        if self._hedge is not None:
            values -= self._hedge @ line.forwards.reshape(len(self._hedge), -1) - self._hedge_value
        return values

    def on(self, problem: Problem) -> "LineSmoothed":
        assert isinstance(problem.simulation, Lognormal)
        sweep = problem.simulation.sweep(self._exposure, self._product.separately)
        assert sweep is not None
        return LineSmoothed(problem, self._exposure, sweep, self._hedge)

    def hedged(self) -> "LineSmoothed":
        """With the hedge that is tangent at today's forwards. For an Asian it is the bound of Rogers and Shi (1995)."""
        centre = self._sweep.centre
        forwards = centre.forwards.ravel()
        count = min(len(forwards), _MOST_HEDGE_GROUPS)
        dates, assets, _ = centre.forwards.shape
        # Neighbouring dates of one asset share a holding where there are many.
        groups = (np.arange(len(forwards)).reshape(assets, dates).T * count // len(forwards)).ravel()
        step = 1e-6
        bumped = np.empty((len(forwards), count + 1))
        bumped[:] = forwards[:, None]
        bumped[np.arange(len(forwards)), groups] *= 1 + step
        wide = bumped.reshape(dates, assets, count + 1)
        spots = None if centre.spots is None else wide
        values = self._product.expected(
            centre._replace(forwards=wide, slopes=centre.slopes.repeat(count + 1, 2), spots=spots)
        )
        hedge = (values[:-1] - values[-1]) / (step * np.bincount(groups, forwards))
        return LineSmoothed(self._problem, self._exposure, self._sweep, hedge[groups])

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
