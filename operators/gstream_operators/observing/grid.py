"""Counting positions on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gstream_kernels.compiling import kernel
from gstream_operators.observing.grouping import Indices, read_only

Bounds = tuple[float, float, float, float]
"""West, south, east and north."""

_TAIL = 0.01
_LEAST_MARGIN = 1e-4  # About ten metres.


def as_points(longitudes: NDArray[Any], latitudes: NDArray[Any]) -> NDArray[np.uint64]:
    """Each position as one number, to about a metre."""
    pairs = np.empty((len(longitudes), 2), dtype=np.float32)
    pairs[:, 0], pairs[:, 1] = longitudes, latitudes
    return pairs.view(np.uint64).reshape(-1)


def _pairs(points: NDArray[np.uint64]) -> NDArray[np.float32]:
    return read_only(points).view(np.float32).reshape(-1, 2)


@dataclass(frozen=True)
class Grid:
    """Cells are numbered along rows from the south-west. The number after the last stands for outside."""

    columns: int
    rows: int

    @property
    def outside(self) -> int:
        return self.columns * self.rows

    def cells(
        self, points: NDArray[np.uint64], bounds: Sequence[Bounds], starts: Indices
    ) -> NDArray[np.uint64]:
        """The cell of each point. Each of the bounds holds from the point at its start to the next one's."""
        edges = np.append(starts, len(points))
        return _cells(_pairs(points), np.array(bounds, dtype=np.float64), edges, self.columns, self.rows)

    def fit(self, points: NDArray[np.uint64]) -> Bounds:
        """Bounds around the middle 98% of the points each way, with half a cell to spare."""
        edges = []
        for values, cells in zip(_pairs(points).T, (self.columns, self.rows), strict=True):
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


@kernel
def _cells(
    pairs: NDArray[np.float32], bounds: NDArray[np.float64], edges: Indices, columns: int, rows: int
) -> NDArray[np.uint64]:
    cells = np.empty(len(pairs), dtype=np.uint64)
    for part in range(len(bounds)):
        # Rounded as the points were, so that a point on an edge is inside.
        west, south = float(np.float32(bounds[part, 0])), float(np.float32(bounds[part, 1]))
        east, north = float(np.float32(bounds[part, 2])), float(np.float32(bounds[part, 3]))
        for point in range(edges[part], edges[part + 1]):
            across = (np.float64(pairs[point, 0]) - west) / (np.float64(east) - west)
            up = (np.float64(pairs[point, 1]) - south) / (np.float64(north) - south)
            if 0 <= across <= 1 and 0 <= up <= 1:
                cells[point] = min(int(up * rows), rows - 1) * columns + min(
                    int(across * columns), columns - 1
                )
            else:
                cells[point] = columns * rows
    return cells
