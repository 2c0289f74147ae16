"""Pilot samples that see every region where a payoff pays, however rare, and however many there are.

A fit that has seen only one of two regions steers the run away from the other, and the price is then wrong with a
tight interval. So samples are drawn from a mixture that has a mode on each cluster of paying paths.
"""

import numpy as np

from tiltmc.arrays import Block, Vector
from tiltmc.pilot import Sample, Target
from tiltmc.proposals.base import Density
from tiltmc.proposals.gaussian import GaussianMixture
from tiltmc.proposals.projected import Projected
from tiltmc.proposals.search import effective_size

_ENOUGH_PATHS = 32  # An effective sample size.
_WIDENINGS = ((2.0, 1024), (4.0, 1024), (8.0, 1024), (1.5, 8192))  # The last is for a payoff that is merely narrow.
_MOST_ROUNDS = 8
_MOST_CLUSTERS = 12
_WIDE_SHARE = 0.15
_CHUNK_NORMALS = 2**18


def masses_of(sample: Sample) -> Vector:
    """Each path's share of the optimal density."""
    masses = np.nan_to_num(np.abs(sample.values) * sample.weights, posinf=0.0)
    return masses / (masses.sum() or 1.0)


def within(basis: Block, sample: Sample) -> Sample:
    """The sample with its points as coordinates along the columns of `basis`."""
    return sample._replace(points=basis.T @ sample.points)


def explore(target: Target, pilot_paths: int, previous: Density | None) -> Sample | None:
    """A small sample that sees the payoff well, or `None` if no path pays. An ordinary payoff costs one sample."""
    count = min(max(pilot_paths // 4, 256), 1024)
    sample = _finite(target.sample(count, previous))
    if effective_size(masses_of(sample)) >= _ENOUGH_PATHS:
        return sample
    basis = target.principal_basis(max(4, 2 * target.noise.factors))
    for scale, size in _WIDENINGS:
        widened = draw(target, basis, GaussianMixture.shifted(np.zeros(basis.shape[1]), scale), size, whole=True)
        sample = max(widened, sample, key=lambda candidate: np.count_nonzero(masses_of(candidate)))
        if np.count_nonzero(masses_of(sample)) >= 2 * _ENOUGH_PATHS:
            break
    if not masses_of(sample).any():
        return None
    for _ in range(_MOST_ROUNDS):
        nearer = draw(target, basis, cover(within(basis, sample)), 1024, whole=True)
        sample = nearer if masses_of(nearer).any() else sample
        if effective_size(masses_of(sample)) >= 2 * _ENOUGH_PATHS:
            break
    return sample


def fixed_pilot(target: Target, basis: Block, explored: Sample, count: int) -> Sample:
    """The fixed pilot that a fit works on: `count` paths, as coordinates along the columns of `basis`."""
    sample = within(basis, explored)
    for _ in range(3):
        nearer = draw(target, basis, cover(sample), count)
        sample = nearer if masses_of(nearer).any() else sample
        if effective_size(masses_of(sample)) >= count / 32:
            break
    return sample


def draw(target: Target, basis: Block, density: Density, count: int, whole: bool = False) -> Sample:
    """Paths whose coordinates along `basis` are Sobol points of `density`.

    The sample holds those coordinates; or the `whole` points, and then fewer where memory is short.
    """
    projected, first = Projected.onto(basis, density), density.selectors
    coordinates = target.pilot.normals(first + basis.shape[1], count)
    weights, coordinates = density.transform(coordinates), coordinates[first:]
    values, done = [], 0
    while done < len(weights):
        width = len(weights) if whole else min(len(weights) - done, max(_CHUNK_NORMALS // target.dimension, 64))
        points = target.pilot.normals(target.dimension, width, sobol=False)
        wanted = coordinates[:, done : done + points.shape[1]]
        projected.move(points, wanted - projected.basis @ points[: projected.basis.shape[1]])
        values.append(target(points))
        done += points.shape[1]
        if whole:
            return _finite(Sample(points, values[0], weights[:done]))
    return _finite(Sample(coordinates, np.concatenate(values), weights))


def _finite(sample: Sample) -> Sample:
    """A widened path may overflow where no real one does."""
    return sample._replace(values=np.where(np.isfinite(sample.values), sample.values, 0.0))


def clusters(points: Block, masses: Vector, count: int) -> Block:
    """`[cluster, point]`: 1 where a point belongs. Weighted k-means from far-apart seeds; empty clusters go."""
    centres, sizes = np.zeros((count, len(points))), np.square(points).sum(axis=0)
    seed, gaps = points @ masses / masses.sum(), np.full(len(masses), np.inf)
    for cluster in range(count):
        distances = sizes - 2 * seed @ points + seed @ seed
        gaps = distances if cluster <= 1 else np.minimum(gaps, distances)
        seed = centres[cluster] = points[:, (masses * gaps).argmax()]
    for _ in range(3):
        nearest = (centres @ points - 0.5 * np.square(centres).sum(axis=1)[:, None]).argmax(axis=0)
        members = (nearest == np.arange(len(centres))[:, None]).astype(float)
        members = members[members @ masses > 0]
        centres = (members * masses) @ points.T / (members @ masses)[:, None]
    return members


def cover(sample: Sample) -> GaussianMixture:
    """A mode on each cluster of paying points, with a fair share even where it has little mass yet, and a wide one."""
    masses = masses_of(sample)
    points, masses = sample.points[:, masses > 0], masses[masses > 0]
    size = len(points)
    members = clusters(points, np.ones(len(masses)), min(2 * size, _MOST_CLUSTERS, len(masses) // 16 + 1))
    shares = members * masses
    for _ in range(8):  # Flatten each cluster's masses until more than a few paths carry them.
        shares /= shares.sum(axis=1, keepdims=True)
        if not (few := np.square(shares).sum(axis=1) > 1 / 6).any():
            break
        shares[few] = np.sqrt(shares[few])
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ points.T
    if size > 4:  # Most of many coordinates are noise, which would only spread the weights.
        means *= np.square(means) > 6 * np.square(shares).sum(axis=1, keepdims=True)
    scales = np.ones((len(means) + 1, size))
    scales[-1, :16] = 1 + min(1.5 / size**0.5, 1.0)
    heights = (1 - _WIDE_SHARE) * (0.7 * members @ masses + 0.3 / len(means))
    return GaussianMixture(np.vstack((means, members @ masses @ means)), scales, np.r_[heights, _WIDE_SHARE])
