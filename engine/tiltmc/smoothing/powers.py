"""A control variate made of complex powers of the final spot, for models that know their means.

With the Feller condition far from met, a variance path is so rough a function of its normals that Sobol gains
nothing, and the step bias is slow to fall. A few terms of the payoff's Fourier series (Lewis, 2001) take out most
of both. Their means are those of the model, not of the grid, so only the remainder carries any step bias.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tiltmc.arrays import Block, Vector
from tiltmc.models.base import Line, Lognormal

_TERMS = 32
_PERIOD = 25.0  # In standard deviations of the log-spot.
_LONGEST_PERIOD = 16.0
_FITTING_POINTS = 192


class PowerControl:
    """The series is in the spot over `anchor`, at the powers 1/2 + i j `frequency`."""

    cost = 6.0 * _TERMS

    def __init__(self, anchor: float, frequency: float, coefficients: NDArray[np.complex128]) -> None:
        self._anchor, self._frequency, self._coefficients = anchor, frequency, coefficients

    def __call__(self, line: Line) -> Vector:
        return (self._coefficients @ _powers(line, self._anchor, self._frequency)).real

    def mean(self, simulation: Lognormal) -> float:
        powers = 0.5 + 1j * self._frequency * np.arange(_TERMS)
        moments = simulation.final_moments(powers)
        assert moments is not None
        return float((self._coefficients @ (moments * (simulation.forwards[-1, 0] / self._anchor) ** powers)).real)


def _powers(line: Line, anchor: float, frequency: float) -> NDArray[np.complex128]:
    """`[term, path]`: each power's mean along the line, by recurrence from the one before."""
    logs, variances = np.log(line.forwards[-1, 0] / anchor + 1e-300), np.square(line.slopes[-1, 0])
    damping = np.exp(-0.5 * frequency**2 * variances)
    terms = np.empty((_TERMS, len(logs)), complex)
    terms[0], ratio = np.exp(0.5 * logs - variances / 8), np.exp(1j * frequency * logs) * damping
    damping *= damping
    for term in range(1, _TERMS):
        np.multiply(terms[term - 1], ratio, out=terms[term])
        ratio *= damping
    return terms


def fit_powers(
    simulation: Lognormal, centre: Line, deviation: float, expected: Callable[[Line], Vector]
) -> PowerControl | None:
    """Fit on a grid of forwards that reaches far into both tails, so that no rare path has a large remainder."""
    if centre.forwards.size > 1 or simulation.final_moments(np.array([0.5 + 0j])) is None:
        return None
    anchor, period = float(centre.forwards[0, 0, 0]), min(_PERIOD * deviation, _LONGEST_PERIOD)
    logs = np.tile(np.linspace(-0.8, 0.8, _FITTING_POINTS) * period, 2)
    slopes = centre.slopes[0, 0, 0] * np.repeat((0.3, 1.0), _FITTING_POINTS)
    grid = centre._replace(forwards=anchor * np.exp(logs)[None, None], slopes=slopes[None, None])
    terms = _powers(grid, anchor, 2 * math.pi / period)
    # The constant and the forward are fitted but not kept: the one does nothing, and the hedge takes the other.
    features: Block = np.vstack((terms.real, -terms.imag[1:], np.ones_like(logs), np.exp(logs)))
    weights = 1 / ((1 + np.exp(logs)) * np.hypot(1, logs / deviation))
    features *= weights
    gram = features @ features.T
    fitted = np.linalg.solve(gram + 1e-9 * gram[0, 0] * np.eye(len(gram)), features @ (weights * expected(grid)))
    return PowerControl(anchor, 2 * math.pi / period, fitted[:_TERMS] + 1j * np.r_[0.0, fitted[_TERMS:-2]])
