"""The proposal that `auto` uses: a normal mixture on a few leading coordinates, shaped to suit Sobol points.

Sobol's error comes mostly from the ends of the first coordinates, where an unweighted payoff is unbounded.
A proposal wider than the payoff's mass makes the weighted payoff vanish there. Owen (2006).
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from tiltmc import checks
from tiltmc.codec import storable
from tiltmc.pilot import Sample, Target
from tiltmc.problem import Integrand
from tiltmc.proposals.base import Density, Fitted, Proposal
from tiltmc.proposals.gaussian import GaussianMixture
from tiltmc.proposals.search import effective_size
from tiltmc.proposals.survey import survey
from tiltmc.sampling.bridge import bridge_for

_COORDINATES = 16
_WIDENED = 2
_DEFENSIVE_SHARE = 1 / 32


@storable
@dataclass(frozen=True, kw_only=True)
class CrossEntropy(Proposal):
    """Matches the moments of the payoff's mass. `width` is the least spread of the two leading coordinates.

    `centred` weights the payoff less its mean, which suits a payoff that is nearly constant, as a smoothed one is.
    """

    type = "cross_entropy"
    centred: bool = False
    width: float = 1.0
    modes: int | None = None
    pilot_paths: int = 1024

    def __post_init__(self) -> None:
        checks.normalise(
            self,
            centred=checks.flag("method.proposal.centred", self.centred),
            width=checks.number("method.proposal.width", self.width, 1.0, 4.0),
            modes=None if self.modes is None else checks.integer("method.proposal.modes", self.modes, 1, 16),
            pilot_paths=checks.integer("method.proposal.pilot_paths", self.pilot_paths, 64, 2**20),
        )

    def fit(self, target: Target, previous: Density | None) -> Fitted:
        guide = previous if isinstance(previous, GaussianMixture) else survey(target, self.modes or 8)
        if guide is None:
            return Fitted(None, self)
        rows = target.dimension if target.construction.is_incremental else _COORDINATES
        return self.shape(target.sample(self.pilot_paths, guide), guide, rows)

    def unfitted(self, integrand: Integrand) -> Fitted:
        """Only the widening, on a few leading coordinates of a bridge."""
        noise = integrand.noise
        scales = np.full(min(noise.dimension, 2 * _WIDENED), self.width)
        if noise.dimension == noise.factors > 1:  # Smoothing may leave a factor idle, where weights would be noise.
            probes = 2.0 * np.eye(noise.dimension, len(scales))
            values = integrand(bridge_for(noise).apply(np.hstack((probes, -probes, 0 * probes[:, :1]))))
            moves = np.abs(values[:-1] - values[-1]).reshape(2, -1).max(axis=0)
            scales[moves < 0.01 * moves.max()] = 1.0
        if np.count_nonzero(scales > 1) == 1:  # In one dimension Sobol integrates any smooth weight almost exactly.
            scales **= 2
        density = GaussianMixture(np.zeros((1, len(scales))), scales[None], np.ones(1), self.centred)
        return Fitted(density, dataclasses.replace(self, modes=1))

    def shape(self, sample: Sample, guide: GaussianMixture | None, rows: int = _COORDINATES) -> Fitted:
        """Fit the leading `rows` to a sample, with a mode for each of those of the `guide` that it was drawn from."""
        points = sample.points[:rows]
        offset = float(sample.values @ sample.weights / sample.weights.sum()) if self.centred else 0.0
        masses = np.abs(sample.values - offset) * sample.weights
        centres = np.zeros((1, 1)) if guide is None or self.centred else guide.means
        owners = (centres @ sample.points[: centres.shape[1]] - 0.5 * np.square(centres).sum(axis=1)[:, None]).argmax(0)
        means, scales, shares = [], [], []
        for mode in range(len(centres)):
            own = masses * (owners == mode)
            if (size := effective_size(own)) < 2:
                continue
            shares.append(own.sum())
            mean = points @ own / shares[-1]
            spread = np.sqrt(np.square(points - mean[:, None]) @ own / shares[-1])
            # A coordinate that is moved by noise alone would only add variance.
            noise = 2.0 / np.sqrt(size)
            means.append(mean * (np.abs(mean) > noise))
            scales.append(np.where(spread > 1 + noise, spread**1.3, 1.0) if self.centred else np.ones(len(mean)))
            scales[-1][:_WIDENED] = np.maximum(scales[-1][:_WIDENED], self.width)
        if not shares:
            return Fitted(None, self)
        used = 1 + max(
            np.flatnonzero((np.array(means) != 0).any(axis=0) | (np.array(scales) != 1).any(axis=0)), default=0
        )
        weights = np.maximum(np.array(shares) / sum(shares), _DEFENSIVE_SHARE)
        centres, spreads = (np.ascontiguousarray(np.array(part)[:, :used]) for part in (means, scales))
        density = GaussianMixture(centres, spreads, weights / weights.sum(), self.centred)
        return Fitted(density, dataclasses.replace(self, modes=len(shares)))
