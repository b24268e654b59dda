"""Which polygon, line or point each labelled pixel came from."""

import numpy as np
import rasterio.features
import scipy

from msrs_jax.io.rasters.gdal import gdal_settings

_FEW = 3  # features that a class needs in order to train, validate and test


def number_shapes(shapes: np.ndarray, classes: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """int32 `size`: a number from 1 for the last of `shapes` (n,), in pixels, to cover each pixel; else 0.

    Shapes of one class that share a pixel share a number. Where a class has only a feature or two, as in a
    dissolved layer, each of their parts has its own.
    """
    import shapely

    _, of_class, features = np.unique(classes, return_inverse=True, return_counts=True)
    pieces = [
        (part, value)
        for shape, value, count in zip(shapes, classes, features[of_class], strict=True)
        for part in (shapely.get_parts(shape) if count < _FEW else [shape])
        if not part.is_empty
    ]
    numbered = [(part, number) for number, (part, _) in enumerate(pieces, start=1)]
    with gdal_settings():
        top, bottom = (
            rasterio.features.rasterize(order, out=np.zeros(size, np.int32))
            for order in (numbered, numbered[::-1])
        )
    values = np.array([0, *(value for _, value in pieces)])
    over, under = top[top != bottom], bottom[top != bottom]
    same = values[over] == values[under]
    links = scipy.sparse.coo_array(
        (np.ones(same.sum(), bool), (over[same], under[same])), shape=(len(values),) * 2
    )
    merged = scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(
        np.int32
    )  # 0 has no link, so it stays 0
    return np.asarray(merged[top])
