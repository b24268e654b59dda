"""netCDF variables that lie on a map grid, which GDAL places and turns north up."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from msrs_jax.errors import UserError
from msrs_jax.io.rasters.arrays import Variable
from msrs_jax.io.rasters.bands import band_code, band_order, common_name
from msrs_jax.io.rasters.gdal import GdalRaster
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.rasters.stack import Stack

log = logging.getLogger(__name__)
SUFFIXES = (".nc", ".nc4")


def placed(variables: Sequence[Variable]) -> Raster | None:
    """The one such variable, or those that are named as bands. None leaves the file to be read as arrays."""
    gridded = [v for v in variables if v.numeric and len(v.shape) >= 2 and v.gridded]
    bands = [v for v in gridded if band_code(v.name) or common_name(v.name)]
    chosen = bands if len(bands) > 1 else [v for v in gridded if len(v.shape) > 2] or gridded
    if len(chosen) != 1 and chosen is not bands:
        return None
    chosen.sort(key=lambda variable: band_order(variable.name))
    try:
        parts = [GdalRaster(v.path, v.name) for v in chosen]
    except UserError:
        return None
    if any(part.grid.transform is None for part in parts):
        return None
    if len(parts) == 1:
        return parts[0]
    for part, variable in zip(parts, chosen, strict=True):
        part.described = tuple(replace(band, name=variable.name) for band in part.band_info)
    stack = Stack(parts)
    stack.name = str(chosen[0].path)
    log.info("%s: stacked the variables %s.", stack.name, ", ".join(variable.name for variable in chosen))
    return stack
