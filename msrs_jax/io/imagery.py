"""An image as it is trained on or mapped: with the bands that are asked for, and its nodata."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from msrs_jax.io.matching import checked, model_bands
from msrs_jax.io.profile import Profile, Reading
from msrs_jax.io.rasters.align import Shape
from msrs_jax.io.rasters.bands import choose
from msrs_jax.io.rasters.empty_bands import drop_empty
from msrs_jax.io.rasters.fill import find_fill, parse_nodata
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.rasters.reader import open_image
from msrs_jax.io.rasters.views import Filled, pick
from msrs_jax.io.spread import Spread

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImageOptions:
    """The keys data.bands, data.nodata and data.as_stored."""

    bands: Sequence[str | int] = ()
    nodata: str | float | None = None
    as_stored: bool = False


@dataclass(frozen=True)
class Expected:
    """What is known of the training scene of the model that is to map an image."""

    bands: int | None = None
    dropped: Sequence[int] = ()
    profile: Profile | None = None
    spread: Spread | None = None  # for a model that has no profile


def to_train_on(
    text: str, options: ImageOptions, beside: Sequence[Shape]
) -> tuple[Raster, Reading, tuple[int, ...]]:
    """The image, how it was read, and the empty bands that it has lost."""
    image = open_image(text, beside=beside, as_stored=options.as_stored, own_nodata=options.nodata is None)
    image, reading = _chosen(image, options)
    image, dropped = drop_empty(image)
    if options.nodata is None:
        image, fill = _without_fill(image, options.as_stored)
        reading = replace(reading, fill=fill)
    return image, reading, dropped


def to_map(text: str, options: ImageOptions, expected: Expected, beside: Sequence[Shape]) -> Raster:
    count, profile = expected.bands, expected.profile
    before = profile.reading if profile else Reading()
    counts = {count, count + len(expected.dropped), before.file_bands or count} if count else None

    def opened(own_nodata: bool) -> Raster:
        return open_image(
            text, bands=counts, beside=beside, as_stored=options.as_stored, own_nodata=own_nodata
        )

    image = opened(options.nodata is None)
    if options.nodata is None and before.nodata is not None:
        # A tag such as -9999 is believed in any case. One of 0 may be the slip that data.nodata mended.
        image, options = (
            opened(False) if image.nodata in (0, 255) else image,
            replace(options, nodata=before.nodata),
        )
        log.info("%s: nodata is %s, as in training.", image.name, before.nodata)
    image = _chosen(image, options)[0]
    if count:
        image = model_bands(image, count, expected.dropped, profile, bool(options.bands))
    if options.nodata is None:
        image, fill = _without_fill(image, options.as_stored)
        if fill is None and before.fill is not None and image.nodata is None:
            image = Filled(image, before.fill)
    return checked(image, profile, expected.spread) if count else image


def _chosen(image: Raster, options: ImageOptions) -> tuple[Raster, Reading]:
    reading = Reading(nodata=None if options.nodata is None else str(options.nodata))
    if options.bands:
        places = choose(image.band_info, options.bands, image.name)
        reading = replace(reading, chosen=tuple(place + 1 for place in places), file_bands=image.bands)
        image = pick(image, places)
    if options.nodata is not None and (nodata := parse_nodata(options.nodata)) is not None:
        image = Filled(image, nodata)
    return image, reading


def _without_fill(image: Raster, as_stored: bool) -> tuple[Raster, float | None]:
    if (fill := find_fill(image)) is None:
        return image, None
    seen = f"{image.name} has {fill:g} in every band along its edge"
    if as_stored:
        log.warning(
            "%s, which is taken as data. If it is fill, set --nodata or data.nodata to %g.", seen, fill
        )
        return image, None
    log.info("%s: taken as nodata. If it is data, set --nodata or data.nodata to `nothing`.", seen)
    return Filled(image, fill), fill
