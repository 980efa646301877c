"""Covering points with cells: each point belongs to the nearest centre."""

import numpy as np
from scipy.spatial import cKDTree

from farm.arrays import Array
from farm.kernels.native import kernel


def nearest(points: Array, centres: Array) -> tuple[Array, Array]:
    """Each point's cell, and its distance from that cell's centre."""
    distance, cell = cKDTree(centres).query(points)
    return cell, distance


@kernel
def claim(points: Array, centres: Array, first: int, cell: Array, distance: Array) -> None:
    """Give new centres, numbered from `first`, the points that are nearer to them than to their own."""
    for i in range(len(points)):
        best = distance[i] ** 2
        for j in range(len(centres)):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[i, axis] - centres[j, axis]) ** 2
            if square < best:
                best, cell[i], distance[i] = square, first + j, np.sqrt(square)


def farthest(points: Array, distance: Array, radius: float, most: int) -> Array:
    """Up to `most` new centres, each the point that is then farthest from all others, and farther than `radius`."""
    chosen: list[int] = []
    cell, distance = np.zeros(len(points), np.int64), distance.copy()
    while len(points) and len(chosen) < most and distance[best := int(distance.argmax())] > radius:
        chosen.append(best)
        claim(points, points[best : best + 1], 0, cell, distance)
    return np.array(chosen, np.int64)
