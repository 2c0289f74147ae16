"""Control variates. Their coefficients are fitted on the pilot, so the estimate stays unbiased."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tiltmc import gradients
from tiltmc.arrays import Block, Vector
from tiltmc.codec import storable
from tiltmc.compiler import kernel
from tiltmc.models.base import Paths
from tiltmc.models.black_scholes import BlackScholes
from tiltmc.pilot import Target
from tiltmc.problem import Problem, Trade
from tiltmc.products.base import Product, SumOfOptions, option_payoff
from tiltmc.proposals.base import Density
from tiltmc.simd import ROOT_TWO_PI
from tiltmc.smoothing.lognormal import smooth_along_line

_PILOT_PATHS = 2048
_MOST_LEGS = 160
_WIDENING = 1.8

Controlled = Callable[[Block], tuple[Vector, Vector]]  # Increments to payoffs, and to the control on the same paths.


@storable
@dataclass(frozen=True, eq=False)
class GeometricControl:
    """A multiple of the product's geometric twin, whose price is known. Kemna and Vorst (1990)."""

    constant: float
    multiple: float

    cost_per_normal = 0.8

    def attach(self, problem: Problem, _: Callable[[Block], Vector]) -> tuple[Controlled, float]:
        """The payoff with the control, and the control's mean."""
        twin, price = _twin(problem) or (problem.product, 0.0)

        def both(normals: Block) -> tuple[Vector, Vector]:
            paths = problem.simulation.paths(normals)
            return problem.product.payoff(paths), self.constant + self.multiple * twin.payoff(paths)

        return both, self.constant + self.multiple * price


@storable
@dataclass(frozen=True, eq=False)
class ProjectionControl:
    """For each direction, a cubic in the normal t along it, and an option that pays a cubic in (t - kink)."""

    directions: Block  # [option, dimension]
    kinks: Vector
    coefficients: Block  # [option, 2 * degree + 1]

    @property
    def cost_per_normal(self) -> float:
        return len(self.kinks) * (0.06 + 1.5 / self.directions.shape[1])

    def attach(self, _: Problem, payoff: Callable[[Block], Vector]) -> tuple[Controlled, float]:
        def both(normals: Block) -> tuple[Vector, Vector]:
            return payoff(normals), _options(self.directions @ normals, self.kinks, self.coefficients)

        return both, float((self.coefficients * _feature_means(self.kinks)).sum())


Control = GeometricControl | ProjectionControl


def _twin(problem: Problem) -> tuple[Product, float] | None:
    """The geometric twin and its price, where that is known."""
    model, product = problem.trade
    twin = product.geometric_twin() if isinstance(model, BlackScholes) else None
    smoothed = twin and smooth_along_line(Problem(Trade(model, twin), problem.refinement))
    return (twin, float(smoothed(np.zeros((problem.noise.dimension, 1)))[0])) if twin and smoothed else None


def _features(t: Vector, kink: float) -> Block:
    beyond = np.maximum(t - kink, 0.0)
    return np.array([np.ones_like(t), t, t * t, t * t * t, beyond, beyond * beyond, beyond * beyond * beyond])


def _feature_means(kinks: Vector) -> Block:
    tail, density, one = ndtr(-kinks), np.exp(-0.5 * kinks**2) / ROOT_TWO_PI, np.ones_like(kinks)
    first = density - kinks * tail
    second = tail - kinks * first
    return np.column_stack((one, 0 * one, one, 0 * one, first, second, 2 * first - kinks * second))


class _Sample(NamedTuple):
    """Paths from a widened proposal. `emphasis` takes them back to the proposal, and `weights` on to the original."""

    increments: Block
    values: Vector
    weights: Vector
    emphasis: Vector


def _widened_sample(target: Target, density: Density | None) -> _Sample:
    """A control that is wrong where paths are few but weights are large does much harm, so the fit must look there."""
    selectors = density.selectors if density else 0
    normals = target.pilot.normals(target.dimension + selectors, _PILOT_PATHS)
    axis = density.axis(target.dimension) if density else np.zeros(1)
    axis = axis / np.linalg.norm(axis) if axis.any() else target.principal_basis(1)[:, 0]
    along = axis @ normals[selectors:]
    normals[selectors:] += np.outer(axis, (_WIDENING - 1) * along)
    weights = density.transform(normals) if density else np.ones(len(along))
    values, emphasis = target(normals[selectors:]), np.exp(0.5 * (1 - _WIDENING**2) * along**2)
    return _Sample(target.construction.apply(normals[selectors:]), values, weights, emphasis / emphasis.sum())


def _regress(features: Block, values: Vector, sample: _Sample) -> tuple[Vector, float]:
    """The coefficients that leave `weights * (values - control)` least variance, and that variance."""
    rows = np.vstack((features, values)) * sample.weights
    rows = (rows - (rows @ sample.emphasis)[:, None]) * np.sqrt(sample.emphasis)
    gram = rows[:-1] @ rows[:-1].T
    # The ridge is against features that hardly any pilot path touches.
    ridge = 1e-11 * (np.diagonal(gram) + np.square(sample.weights) @ sample.emphasis) + 1e-300
    coefficients = np.linalg.solve(gram + np.diag(ridge), rows[:-1] @ rows[-1])
    return coefficients, float(np.square(rows[-1] - coefficients @ rows[:-1]).sum())


def fit_control(problem: Problem, target: Target, bridge: Target, density: Density | None) -> Control | None:
    """`target` is in the estimate's coordinates, and `bridge` in those of a plain bridge."""
    sample = _widened_sample(target, density)
    if not sample.values.any():
        return None
    if target.integrand is problem:
        if found := _twin(problem):
            twin = target.pilot.evaluate(lambda z: found[0].payoff(_paths(problem, z)), problem.cost, sample.increments)
            return GeometricControl(*_regress(np.array([np.ones_like(twin), twin]), sample.values, sample)[0].tolist())
        if isinstance(problem.product, SumOfOptions) and len(problem.timeline.dates) <= _MOST_LEGS:
            return _fit_by_leg(problem, problem.product, bridge, sample)
    if (leading := gradients.leading_directions(bridge, 16)) is None:
        return None
    direction = gradients.to_increments(bridge, leading[:, :1])[:, 0]
    t = direction @ sample.increments

    def best_of(kinks: Vector) -> float:
        return min(kinks, key=lambda kink: _regress(_features(t, kink), sample.values, sample)[1])

    coarse = np.linspace(np.quantile(t, 0.05), np.quantile(t, 0.95), 9)
    kink = best_of(best_of(coarse) + (coarse[1] - coarse[0]) * np.linspace(-0.6, 0.6, 13))
    return ProjectionControl(
        direction[None], np.array([kink]), _regress(_features(t, kink), sample.values, sample)[0][None]
    )


def _paths(problem: Problem, normals: Block) -> Paths:
    paths = problem.simulation.paths(normals)
    assert isinstance(paths, Paths)
    return paths


def leg_directions(problem: Problem, product: SumOfOptions, bridge: Target, point: Vector) -> Block:
    """`[dimension, leg]`: each leg's gradient at the increments `point`."""
    start = bridge.construction.invert(np.ascontiguousarray(point[:, None]))
    slopes = gradients.differences(bridge, lambda z: product.legs(problem.simulation.paths(z)), start, 1e-4)
    return gradients.to_increments(bridge, slopes[:, :, 0].T)


def _fit_by_leg(problem: Problem, product: SumOfOptions, bridge: Target, sample: _Sample) -> ProjectionControl | None:
    """Each leg gets its own direction, and an option struck where the leg changes sign."""
    legs = bridge.pilot.evaluate(lambda z: product.legs(problem.simulation.paths(z)), problem.cost, sample.increments)
    directions = leg_directions(problem, product, bridge, np.zeros(len(sample.increments))).T
    sizes = np.linalg.norm(directions, axis=1)
    moving = sizes > 1e-9 * sizes.max()
    if not moving.any():
        return None
    directions = directions[moving] / sizes[moving, None]
    kinks, coefficients = [], []
    for t, leg in zip(directions @ sample.increments, legs[moving], strict=True):
        # The kink is where as many paths lie below as the leg has negative values.
        negative = int((leg < 0).sum())
        kinks.append(float(np.partition(t, negative)[negative]) if 8 <= negative < len(t) - 8 else 30.0)
        coefficients.append(_regress(_features(t, kinks[-1]), option_payoff(product.side, leg), sample)[0])
    return ProjectionControl(np.ascontiguousarray(directions), np.array(kinks), np.array(coefficients))


@kernel
def _options(projections: Block, kinks: Vector, coefficients: Block) -> Vector:
    total = np.zeros(projections.shape[1])
    for option in range(len(kinks)):
        t, kink = projections[option], kinks[option]
        c0, c1, c2, c3, c4, c5, c6 = coefficients[option]
        for p in range(len(t)):
            beyond = max(t[p] - kink, 0.0)
            total[p] += c0 + t[p] * (c1 + t[p] * (c2 + t[p] * c3)) + beyond * (c4 + beyond * (c5 + beyond * c6))
    return total
