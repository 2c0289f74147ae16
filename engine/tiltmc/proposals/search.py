"""Finding where a payoff pays, however rare that is."""

import numpy as np

from tiltmc.arrays import Block, Vector
from tiltmc.pilot import Sample, Target
from tiltmc.proposals.gaussian import GaussianMixture

_WIDENINGS = (2.0, 4.0, 8.0)
_ENOUGH_PATHS = 24  # The effective sample size that can place a mean.
_MOST_ROUNDS = 8


def effective_size(masses: Vector) -> float:
    top = masses.max()
    return float((masses / top).sum() ** 2 / np.square(masses / top).sum()) if top > 0 else 0.0


def paying_sample(target: Target, count: int, start: Vector | None = None) -> tuple[Sample, Vector] | None:
    """A sample that sees the payoff well, and the drift that it was drawn with. `None` if no path pays.

    An ordinary payoff costs one sample. A rare one is sought on widened principal components, and then
    approached by the cross-entropy method of Rubinstein (1999).
    """
    drift = np.zeros(target.dimension) if start is None else start
    for round_ in range(_MOST_ROUNDS):
        sample = target.sample(count, GaussianMixture.shifted(drift) if drift.any() else None)
        masses = np.abs(sample.values) * sample.weights
        if effective_size(masses) >= min(_ENOUGH_PATHS, len(masses) / 8) or round_ == _MOST_ROUNDS - 1:
            break
        basis = target.principal_basis(max(4, 2 * target.noise.factors))
        if masses.any():
            drift = drift + basis @ (basis.T @ (sample.points @ tempered(masses) - drift))
        elif round_ > 2 or (found := _seek(target, basis, max(count, 1024))) is None:
            return None
        else:
            drift = found
    return (sample, drift) if masses.any() else None


def tempered(masses: Vector) -> Vector:
    """Shares of 1, flattened until more than a few paths carry them."""
    masses = masses / masses.max()
    for _ in range(8):
        if effective_size(masses) >= 8:
            break
        masses = np.sqrt(masses)
    return masses / masses.sum()


def _seek(target: Target, basis: Block, count: int) -> Vector | None:
    """The likeliest paying point that widening the leading components turns up."""
    for widening in _WIDENINGS:
        points = target.pilot.normals(target.dimension, count)
        leading = basis @ (basis.T @ points)
        points += (widening - 1) * leading
        paying = np.flatnonzero(target(points))[:64]
        if len(paying):
            # Drawing each find towards the origin, and dropping its minor components, makes it likelier.
            shrunk = np.linspace(0.1, 1.0, 10)
            rays = (widening * leading[:, paying, None] * shrunk).reshape(len(points), -1)
            found = np.hstack((points[:, paying], rays))
            with np.errstate(divide="ignore"):
                heights = np.log(np.abs(target(found))) - 0.5 * np.square(found).sum(axis=0)
            return basis @ (basis.T @ found[:, heights.argmax()])
    return None
