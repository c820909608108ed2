"""The exact share of each cell that a polygon covers, found by tracing its edges.

An edge adds, to each cell that it crosses, the area on its right. A running sum along a row then gives the
covered shares, with a sign that depends on the polygon's direction.
"""

import math

import numpy as np

from gep_raster.declarations.variables import Array
from gep_raster.kernels import part


def blank_steps(height: int, width: int) -> Array:
    """Room for `trace_edge` to work in, with its one column to spare."""
    return np.zeros((height, width + 1, 2))


@part
def trace_edge(x0: float, y0: float, x1: float, y1: float, height: int, width: int, steps: Array) -> None:
    """Add one edge, in cell coordinates, to `steps[row, column]`.

    `steps[..., 0]` sums to the share, and `steps[..., 1]` to its moment about the middle of the row.
    """
    sign = 1.0
    if y0 > y1:
        sign, x0, y0, x1, y1 = -1.0, x1, y1, x0, y0
    if y0 == y1 or y1 <= 0 or y0 >= height or min(x0, x1) >= width:
        return
    lean = (x1 - x0) / (y1 - y0)
    for row in range(int(max(y0, 0.0)), min(math.ceil(y1), height)):
        y, end = max(y0, float(row)), min(y1, row + 1.0)
        x, x_end = x0 + (y - y0) * lean, x0 + (end - y0) * lean
        # All that lies left of the window counts as column -1, and all to its right as column `width`.
        column = math.floor(min(max(x, -1.0), float(width)))
        last = math.floor(min(max(x_end, -1.0), float(width)))
        heading = 1 if last > column else -1
        while True:
            if column == last:
                x_next, y_next = x_end, end
            else:
                x_next = column + 1.0 if heading > 0 else float(column)
                y_next = min(max(y0 + (x_next - x0) / lean, y), end)
            drop, below = sign * (y_next - y), (y + y_next) / 2 - row - 0.5
            if column < 0:
                steps[row, 0, 0] += drop
                steps[row, 0, 1] += drop * below
            elif column < width:
                left = (x + x_next) / 2 - column
                moment_left = drop * (left * below + (x_next - x) * (y_next - y) / 12)
                steps[row, column, 0] += drop - drop * left
                steps[row, column, 1] += drop * below - moment_left
                steps[row, column + 1, 0] += drop * left
                steps[row, column + 1, 1] += moment_left
            if column == last:
                break
            x, y, column = x_next, y_next, column + heading
