"""Shapes of different classes that claim the same pixels."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np
import rasterio.features

from msrs_jax.errors import some
from msrs_jax.io.rasters.gdal import gdal_settings

log = logging.getLogger(__name__)


def warn_of_overlaps(
    name: str, shapes: np.ndarray, values: np.ndarray, codes: np.ndarray, classes: Sequence[str]
) -> None:
    """`codes` is what `shapes` (n,), in pixels and of the classes `values`, gave when burnt in order."""
    import shapely

    shapes, values = shapes[values >= 0], values[values >= 0]
    boxes = shapely.box(*(shapely.bounds(shapes) + (-1, -1, 1, 1)).T)
    one, other = shapely.STRtree(boxes).query(boxes)
    near = np.unique(one[values[one] != values[other]])
    if not len(near):
        return
    # The lowest and the highest class that cover a pixel differ wherever there is more than one.
    rising = near[np.argsort(values[near], kind="stable")]
    drawn = [(shapes[at].__geo_interface__, int(values[at])) for at in rising]
    burnt, lost = np.empty_like(codes), []
    for order in (drawn, drawn[::-1]):
        burnt.fill(-1)
        with gdal_settings():
            rasterio.features.rasterize(order, out=burnt)
        places = np.flatnonzero((burnt != codes) & (burnt >= 0) & (codes >= 0))
        lost.append((places, burnt.ravel()[places]))
    places, first = np.unique(np.concatenate([places for places, _ in lost]), return_index=True)
    if len(places):
        under = np.concatenate([covered for _, covered in lost])[first]
        pairs = Counter(zip(codes.ravel()[places].tolist(), under.tolist(), strict=True))
        log.warning(
            "%s: shapes of different classes overlap on %s pixels, and the later shape wins: %s.",
            *(name, f"{len(places):,}"),
            some(
                [
                    f"{classes[top]} over {classes[below]} ({count:,})"
                    for (top, below), count in pairs.most_common()
                ]
            ),
        )
