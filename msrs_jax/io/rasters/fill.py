"""The fill round a swath, in files that do not tag it as nodata."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msrs_jax.errors import UserError
from msrs_jax.io.grid import Window
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.rasters.sampling import lattice

NOTHING = "nothing"
_USUAL = (0, -9999, -32768, -32767, 65535, float(np.finfo(np.float32).min))
_RUN = 12  # pixels in a row along an edge; shadow is seldom exactly 0 in every band for so long


def parse_nodata(text: str | float) -> float | None:
    """None for `nothing`."""
    if str(text).strip().casefold() == NOTHING:
        return None
    try:
        return float(str(text).replace("\u2212", "-"))
    except ValueError:
        raise UserError(
            f"data.nodata or --nodata is {text!r}, but must be a number, or `{NOTHING}`."
        ) from None


def find_fill(image: Raster) -> float | None:
    """The usual fill value, if any, that every band holds along a stretch of the scene's edge."""
    rows, cols = image.grid.shape
    eight_bit = image.dtype.itemsize == 1
    # In a photograph or a lone band, 0 is an ordinary value.
    usual = _USUAL[int(image.bands == 1 or (eight_bit and image.grid.transform is None)) :]
    if image.nodata == 0 or (eight_bit and 0 not in usual):
        return None
    edges = [Window(0, 0, 1, cols), Window(rows - 1, 0, 1, cols)]
    for row, height in dict.fromkeys((window.row, window.rows) for window in lattice(image.grid)):
        edges += [Window(row, 0, height, 1), Window(row, cols - 1, height, 1)]
    for edge in (edge for edge in edges if edge.rows * edge.cols >= _RUN):
        values, valid = image.read(edge)
        flat = (valid & (values == values[..., :1]).all(-1)).ravel()
        first = values[..., 0].ravel().astype(np.float64)
        for fill in usual:
            if sliding_window_view(flat & (first == fill), _RUN).all(-1).any():
                return float(fill)
    return None
