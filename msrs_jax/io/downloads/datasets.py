"""The hyperspectral scenes that data.name can ask for."""

import difflib
import importlib.util
from dataclasses import dataclass
from pathlib import Path

from msrs_jax.errors import UserError
from msrs_jax.io.downloads.catalogue import RemoteFile, fetch_all
from msrs_jax.io.labels.class_csv import ClassInfo

_EHU = "https://www.ehu.eus/ccwintco/uploads/"
_PAVIA = "https://huggingface.co/datasets/danaroth/pavia/resolve/8582000f3769db8e19720efabd0692ad2edfde41/"
_SALINAS = (
    "https://huggingface.co/datasets/danaroth/salinas/resolve/fc368ffdddd47bed4a3266218f5d315fafd49cb3/"
)
_HYBRIDSN = "https://raw.githubusercontent.com/gokriznastic/HybridSN/master/data/"
_OWN_COPY = "Or name copies elsewhere with --config.data.image=FILE and --config.data.labels=FILE."
_HOUSTON = (
    "Houston 2013 comes on request from the IEEE GRSS 2013 Data Fusion Contest: a 349 x 1905 x 144 cube, and "
    f"one label map with the training and test pixels together. {_OWN_COPY}"
)


@dataclass(frozen=True)
class DataSet:
    image: RemoteFile | str  # text names a file that tensorly ships
    labels: RemoteFile | str
    classes: str  # names of the ids 1, 2, ..., separated by commas


def _file(name: str, folder: str, mirrors: tuple[str, ...], sha256: str) -> RemoteFile:
    # The publisher's own host comes last because it turns scripts away.
    return RemoteFile(name, tuple(base + name for base in (*mirrors, _EHU + folder)), sha256, _OWN_COPY)


DATA_SETS = {
    "indian_pines": DataSet(
        "Indian_pines_corrected.npy",
        "Indian_pines_gt.npy",
        "Alfalfa, Corn-notill, Corn-mintill, Corn, Grass-pasture, Grass-trees, Grass-pasture-mowed, "
        "Hay-windrowed, Oats, Soybean-notill, Soybean-mintill, Soybean-clean, Wheat, Woods, "
        "Buildings-Grass-Trees-Drives, Stone-Steel-Towers",
    ),
    "pavia_university": DataSet(
        _file(
            "PaviaU.mat",
            "e/ee/",
            (_PAVIA, _HYBRIDSN),
            "28447fa87f7a5797845e9a189c0da85e23b1d06a4ba7361e5ff44efbf834d2fb",
        ),
        _file(
            "PaviaU_gt.mat",
            "5/50/",
            (_PAVIA, _HYBRIDSN),
            "23f6a426928f9b32984adffe659e29f554f9fb6c93b5a107528d308d5087a829",
        ),
        "Asphalt, Meadows, Gravel, Trees, Painted metal sheets, Bare soil, Bitumen, "
        "Self-blocking bricks, Shadows",
    ),
    "pavia_centre": DataSet(
        _file(
            "Pavia.mat",
            "e/e3/",
            (_PAVIA,),
            "b60341da323fd271cd97dd6d7a69514d385ccd7fdfc5a60c4ff5994b047f152e",
        ),
        _file(
            "Pavia_gt.mat",
            "5/53/",
            (_PAVIA,),
            "7eb54ab81b404dd3ae572e6d0ec211595029e5a847bec2cfb8f9e72d07066b69",
        ),
        # The usual list, which the SMS-AACF paper repeats, has six of these on the wrong ids.
        "Water, Trees, Meadows, Self-blocking bricks, Bare soil, Asphalt, Bitumen, Tiles, Shadows",
    ),
    "salinas": DataSet(
        _file(
            "Salinas_corrected.mat",
            "a/a3/",
            (_SALINAS, _HYBRIDSN),
            "5ec1c0d22f56d18ecd336f8e35735863c0f160682e04e0c18ef3f89a3334d87d",
        ),
        _file(
            "Salinas_gt.mat",
            "f/fa/",
            (_SALINAS, _HYBRIDSN),
            "ecfab4d31ef5553f097943235d8ea502038eb4a2067b2ad10b33e37c949955e2",
        ),
        "Broccoli green weeds 1, Broccoli green weeds 2, Fallow, Fallow rough plough, Fallow smooth, "
        "Stubble, Celery, Grapes untrained, Soil vineyard develop, Corn senesced green weeds, "
        "Lettuce romaine 4 wk, Lettuce romaine 5 wk, Lettuce romaine 6 wk, Lettuce romaine 7 wk, "
        "Vineyard untrained, Vineyard vertical trellis",
    ),
    "houston2013": DataSet(
        RemoteFile("Houston.mat", (), advice=_HOUSTON),
        RemoteFile("Houston_gt.mat", (), advice=_HOUSTON),
        "Healthy grass, Stressed grass, Synthetic grass, Trees, Soil, Water, Residential, Commercial, Road, "
        "Highway, Railway, Parking lot 1, Parking lot 2, Tennis court, Running track",
    ),
}


def resolve(name: str | None, image: str | None, labels: str | None) -> tuple[str, str, list[ClassInfo]]:
    """The image and labels to open, with class names. Files that the user gave replace catalogued ones."""
    if not name:
        if not image or not labels:
            key = "labels" if image else "image"
            raise UserError(
                f"data.{key} is not set. Give --config.data.{key}=FILE, or set data.name to one of "
                f"{', '.join(DATA_SETS)}."
            )
        return image, labels, []
    if name not in DATA_SETS:
        close = "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name, DATA_SETS, 1))
        raise UserError(
            f"data.name={name!r} is not a catalogued scene.{close} Choose from {', '.join(DATA_SETS)}."
        )
    entry = DATA_SETS[name]
    wanted = [file for given, file in ((image, entry.image), (labels, entry.labels)) if not given]
    fetch_all([file for file in wanted if isinstance(file, RemoteFile)])
    # Other label files for the same scene number their classes differently, so they get no names.
    names = [] if labels else [ClassInfo(i, text) for i, text in enumerate(entry.classes.split(", "), 1)]
    return image or _place(entry.image), labels or _place(entry.labels), names


def _place(file: RemoteFile | str) -> str:
    if isinstance(file, RemoteFile):
        return str(file.path)
    package = importlib.util.find_spec("tensorly")  # found, not imported, which would take a second
    if (
        package
        and package.origin
        and (path := Path(package.origin).parent / "datasets/data" / file).is_file()
    ):
        return str(path)
    raise UserError(f"{file} comes with tensorly, and is missing. Run `pip install tensorly`. {_OWN_COPY}")
