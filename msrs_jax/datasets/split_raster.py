"""Reading a run's split.tif."""

from pathlib import Path

from msrs_jax.datasets.roles import TEST, UNUSED
from msrs_jax.errors import UserError
from msrs_jax.io.grid import Grid
from msrs_jax.io.labels.runs import Runs
from msrs_jax.io.rasters.align import Placement, coincide
from msrs_jax.io.rasters.reader import open_plane


def read_roles(path: str | Path, grid: Grid, scene: str) -> Runs:
    """It must lie on the `grid` of the file named `scene`."""
    raster = open_plane(path)
    if raster.bands != 1 or not coincide(Placement(raster.grid, grid, raster.name)):
        raise UserError(
            f"{path} ({raster.grid}) is not one band on the grid of {scene} ({grid}). Give the "
            "split.tif of a run on this scene."
        )
    roles = Runs.of_raster(raster, "reading the split")
    if not UNUSED <= roles.codes.min() <= roles.codes.max() <= TEST:
        raise UserError(f"{path} holds values outside 0 to 3, so it is not a split. Give a run's split.tif.")
    return roles
