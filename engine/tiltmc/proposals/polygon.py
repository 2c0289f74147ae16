"""The linear blend frequency polygon of Terrell (1983), sampled by inversion so that Sobol points keep their order.

Its marginals, and its conditionals given the earlier coordinates, are piecewise linear. So each coordinate in turn
costs a search of a cumulative table and the root of a quadratic. Neddermeyer (2009).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tiltmc import simd
from tiltmc.arrays import Block, Vector, WordTable
from tiltmc.codec import storable
from tiltmc.compiler import kernel
from tiltmc.proposals.base import Density

_TAIL = 2.0**-30  # The chance of an exponential tail beyond each end of the grid, which gives full support.


@storable
@dataclass(frozen=True, eq=False)
class Polygon(Density):
    """Positive `heights` on an even grid, blended linearly. Any later coordinates have the means `beyond`."""

    heights: Block  # An axis for each of one to three coordinates.
    lows: Vector
    widths: Vector
    beyond: Vector

    @property
    def cost(self) -> float:
        return 12.0 * (2**self.heights.ndim - 1) + 2.0 * len(self.beyond)

    @functools.cached_property
    def _tables(self) -> list[tuple[Block, Block]]:
        """For each coordinate, heights and their running areas: a row for each node of the earlier coordinates."""
        tables, heights = [], self.heights
        for nodes in reversed(self.heights.shape):
            heights = np.ascontiguousarray(heights.reshape(-1, nodes))
            areas = heights.cumsum(axis=1) - 0.5 * (heights + heights[:, :1])
            tables.append((heights, areas))
            heights = areas[:, -1]
        return tables[::-1]

    def transform(self, normals: Block) -> Vector:
        width = normals.shape[1]
        weights, rows, blend = np.ones(width), np.zeros((1, width), np.uint32), np.ones((1, width))
        for axis, (heights, areas) in enumerate(self._tables):
            rows, blend = _invert(
                normals[axis], weights, heights, areas, rows, blend, self.lows[axis], self.widths[axis]
            )
        for row, mean in zip(normals[self.heights.ndim :], self.beyond, strict=False):
            weights *= np.exp(-mean * (row + 0.5 * mean))
            row += mean
        return weights

    def drift(self, dimension: int) -> Vector:
        nodes = np.indices(self.heights.shape).reshape(self.heights.ndim, -1)
        means = np.r_[self.lows + self.widths * (nodes @ self.heights.ravel()) / self.heights.sum(), self.beyond]
        return np.pad(means, (0, dimension - len(means)))

    def axis(self, dimension: int) -> Vector:
        drift = self.drift(dimension)
        return drift if np.linalg.norm(drift) > 0.5 else np.eye(1, dimension)[0]


@kernel
def _invert(
    points: Vector,
    weights: Vector,
    heights: Block,
    areas: Block,
    rows: WordTable,
    blend: Block,
    low: float,
    spacing: float,
) -> tuple[WordTable, Block]:
    """Turn one row of normals into draws from a blend of `rows` of the tables. Gives the next coordinate's blend."""
    corners, width = blend.shape
    nodes, heights_at, areas_at = heights.shape[1], heights.ravel(), areas.ravel()
    starts, cells = rows * np.uint32(nodes), np.zeros(width, np.uint32)
    total, tails, wanted, found = np.zeros(width), np.empty(width), np.empty(width), np.empty(width)
    for corner in range(corners):
        for p in range(width):
            total[p] += blend[corner, p] * areas_at[np.uint32(starts[corner, p] + nodes - 1)]
    for p in range(width):
        tails[p] = simd.normal_cdf(-abs(points[p]))
        inside = max(tails[p] - _TAIL, 0.0) / (1 - 2 * _TAIL)
        wanted[p] = total[p] * (1 - inside if points[p] > 0 else inside)
    # Every path halves its interval in step with the others, with no branch to mispredict.
    span = nodes - 1
    while span > 1:
        half = np.uint32(span // 2)
        found[:] = 0.0
        for corner in range(corners):
            for p in range(width):
                found[p] += blend[corner, p] * areas_at[np.uint32(starts[corner, p] + cells[p] + half)]
        for p in range(width):
            cells[p] += half if found[p] <= wanted[p] else np.uint32(0)
        span -= half
    left, right = np.zeros(width), np.zeros(width)
    for corner in range(corners):
        for p in range(width):
            node, share = np.uint32(starts[corner, p] + cells[p]), blend[corner, p]
            wanted[p] -= share * areas_at[node]
            left[p] += share * heights_at[node]
            right[p] += share * heights_at[np.uint32(node + 1)]
    fractions, densities = np.empty(width), np.empty(width)
    for p in range(width):
        area, rise = max(wanted[p], 0.0), right[p] - left[p]
        fractions[p] = min(2 * area / (left[p] + math.sqrt(max(left[p] * left[p] + 2 * rise * area, 0.0))), 1.0)
        densities[p] = (left[p] + rise * fractions[p]) * (1 - 2 * _TAIL) / (total[p] * spacing)
        found[p] = low + spacing * (cells[p] + fractions[p])
    for p in range(width):
        if tails[p] < _TAIL:
            found[p] += math.copysign(math.log(_TAIL / tails[p]), points[p])
            densities[p] = tails[p]
    for p in range(width):
        points[p] = found[p]
        weights[p] *= simd.exp(-0.5 * found[p] * found[p]) / (simd.ROOT_TWO_PI * densities[p])
    next_rows, next_blend = np.empty((2 * corners, width), np.uint32), np.empty((2 * corners, width))
    for corner in range(corners):
        for side in range(2):
            for p in range(width):
                next_rows[2 * corner + side, p] = starts[corner, p] + cells[p] + side
                next_blend[2 * corner + side, p] = blend[corner, p] * (fractions[p] if side else 1 - fractions[p])
    return next_rows, next_blend
