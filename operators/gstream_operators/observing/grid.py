"""Counting positions on a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bounds = tuple[float, float, float, float]
"""West, south, east and north."""

_TAIL = 0.01
_LEAST_MARGIN = 1e-4  # About ten metres.


def as_points(longitudes: NDArray[Any], latitudes: NDArray[Any]) -> NDArray[np.uint64]:
    """Each position as one number, to about a metre, for keeping until the grid's bounds are known."""
    pairs = np.empty((len(longitudes), 2), dtype=np.float32)
    pairs[:, 0], pairs[:, 1] = longitudes, latitudes
    return pairs.view(np.uint64).reshape(-1)


def as_positions(points: NDArray[np.uint64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    pairs = np.ascontiguousarray(points).view(np.float32)
    return pairs[0::2].astype(np.float64), pairs[1::2].astype(np.float64)


@dataclass(frozen=True)
class Grid:
    """Cells are numbered along rows from the south-west. The number after the last stands for outside."""

    columns: int
    rows: int

    @property
    def outside(self) -> int:
        return self.columns * self.rows

    def cells(
        self, longitudes: NDArray[Any], latitudes: NDArray[Any], bounds: Bounds | NDArray[np.float64]
    ) -> NDArray[np.uint64]:
        """The cell of each position. Each of the four bounds is a number, or one number a position."""
        west, south, east, north = bounds
        across, up = (longitudes - west) / (east - west), (latitudes - south) / (north - south)
        inside = (across >= 0) & (across <= 1) & (up >= 0) & (up <= 1)
        column = np.minimum(np.floor(across * self.columns), self.columns - 1)
        row = np.minimum(np.floor(up * self.rows), self.rows - 1)
        return np.where(inside, row * self.columns + column, self.outside).astype(np.uint64)

    def fit(self, points: NDArray[np.uint64]) -> Bounds:
        """Bounds around the middle 98% of the points each way, with half a cell to spare."""
        edges = []
        for values, cells in zip(as_positions(points), (self.columns, self.rows), strict=True):
            low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest").tolist()
            margin = max((high - low) / cells / 2, _LEAST_MARGIN)
            edges.append((low - margin, high + margin))
        (west, east), (south, north) = edges
        return west, south, east, north

    def describe(self, cell: int, bounds: Bounds) -> dict[str, Any]:
        """A cell's name, its place in the grid, and the position of its centre."""
        if cell == self.outside:
            return {"name": "outside the grid"}
        west, south, east, north = bounds
        row, column = divmod(cell, self.columns)
        lon = round(west + (east - west) * (column + 0.5) / self.columns, 6)
        lat = round(south + (north - south) * (row + 0.5) / self.rows, 6)
        return {"name": f"cell at {lon:.4f}, {lat:.4f}", "lon": lon, "lat": lat, "column": column, "row": row}
