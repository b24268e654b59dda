"""`predict` and its fellows as a user meets them, on stored runs: what they replace, skip and return."""

import json
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.shutil
import shapely
from PIL import Image

from msrs_jax import cli
from msrs_jax.evaluate import evaluate
from msrs_jax.io.maps import MapWriter
from msrs_jax.predict import predict
from tests.io.made import refused
from tests.releases import unpack, values


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    unpack("format_3", ["one", "many", "outputs"], tmp_path, monkeypatch)
    monkeypatch.setattr("msrs_jax.runtime.start", lambda *_, **__: None)  # which changes the whole process


@pytest.fixture
def status(capsys):
    def run(line):
        command, *arguments = line.split()
        return cli.exit_status(command, arguments), capsys.readouterr().err

    return run


@pytest.fixture
def mapped(monkeypatch):
    """The stems of the maps that are made."""
    stems, make = [], MapWriter.__init__
    monkeypatch.setattr(MapWriter, "__init__", lambda *x, **more: stems.append(x[1].stem) or make(*x, **more))
    return stems


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_no_command_destroys_a_file(status, tmp_path, monkeypatch):
    unpack("format_1", ["msa_net", "agcnet"], tmp_path, monkeypatch)
    rasterio.shutil.copy("agcnet/data/pan.tif", "pan.vrt", driver="VRT")
    box = shapely.to_wkb([shapely.box(500_000, 3_999_900, 500_100, 4_000_000)])
    for name in ("fields.shp", "survey.gpkg"):
        pyogrio.raw.write(name, box, [np.array([10])], ["id"], crs="EPSG:32633", geometry_type="Polygon")
    Path("fields.json").write_text("{}")
    Path("masks").mkdir()
    for name in "abcde":
        shutil.copy(f"many/data/{name}/labels.tif", f"masks/{name}.tif")
    Path("scenes.csv").write_text("image,labels\nmany/data/a.tif,masks/a.tif\nmany/data/b.tif,\n")
    before = contents()

    one, scores = (
        "predict one/run/final --image one/data/image.tif",
        "evaluate --map outputs/map.tif --labels",
    )
    pair = "predict agcnet/run --image agcnet/data/image.tif"
    for line, message in {
        "predict many/run --image scenes.csv --out outputs/maps --confidence masks": "is an input",
        "predict many/run --image many/data/scenes.csv --out many/data": "is an input",
        f"{one} --out one/data/image.tif": "is an input",
        f"{one} --out one/run/map.tif": "part of the run",
        f"{one} --out new.tif --confidence many/run/final/maps/a.tif": "part of the run",
        f"{one} --out new.tif --probabilities new.tif": "share a file",
        f"{pair} --pan pan.vrt --out agcnet/data/pan.tif": "is an input",
        f"{scores} fields.shp --json fields.dbf": "belongs to one",
        f"{scores} fields.shp --json one/run/metrics.json": "part of the run",
        "export one/run --out many/run/metrics": "part of the run",
        "doctor --json one/run/config.json": "part of the run",
        "predict msa_net/run --image msa_net/data --out survey.gpkg": "ends in .csv",
    }.items():
        code, said = status(f"{line} --overwrite")
        assert code == 2 and message in said, line
    for line in (
        "predict many/run --image many/data/scenes.csv --out outputs/maps --confidence masks",
        f"{one} --out one/data/labels.tif",
        f"{one} --out new.tif --polygons survey.gpkg",
        f"{scores} fields.shp --json fields.json",
        "export one/run --out fields",
        "doctor --json fields.json",
        "predict msa_net/run --image msa_net/data --out new.csv --probabilities scenes.csv",
    ):
        code, said = status(line)
        assert code == 2 and "add --overwrite" in said, line
    assert contents() == before


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("predict one/run --image one/data/image.tif --out mine.tif", "mine.tif"),
        ("evaluate --map outputs/map.tif --labels one/data/labels.tif --json mine.json", "mine.json"),
        ("doctor --networks --json mine.json", "mine.json"),
        ("export one/run --out mine", "mine.json"),
    ],
)
def test_overwrite_replaces_a_file_and_a_repeat_gives_the_same_bytes(line, name, status):
    Path(name).write_text("mine")
    Path(debris := f".{name}.0123abcd.partial").touch()
    assert status(f"{line} --overwrite")[0] == 0 and not Path(debris).exists()
    first = Path(name).read_bytes()
    assert status(line)[0] == 0 and Path(name).read_bytes() == first != b"mine"


def test_a_repeat_skips_the_maps_that_a_release_finished_and_keeps_an_edited_one(mapped, monkeypatch):
    for line in Path("outputs/maps/.msrs_maps.jsonl").read_text().strip().splitlines():
        if stamp := json.loads(line)[1]:  # the times that the files had before they were packed
            for folder, (name, _, time) in zip(("maps", "confidences"), stamp[-2:], strict=True):
                os.utime(f"outputs/{folder}/{name}", ns=(time, time))

    def repeat(**options):
        mapped.clear()
        predict(
            "many/run", "many/data/scenes.csv", "outputs/maps", confidence="outputs/confidences", **options
        )
        return mapped

    assert repeat() == []
    original = values("outputs/maps/b.tif")
    with rasterio.open("outputs/maps/b.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(np.full((1, *file.shape), 20, "uint8"))
    with refused("b.tif has been changed"):
        repeat()
    assert repeat(overwrite=True) == ["b"] and np.array_equal(values("outputs/maps/b.tif"), original)
    assert repeat() == []
    monkeypatch.setattr("msrs_jax.inference.finished_maps.code_digest", lambda *_: "of an edited network")
    assert repeat() == ["b"]  # the release noted no code for the others


def test_a_warning_is_given_once_for_a_list(caplog):
    for name in "abcde":
        with rasterio.open(f"many/data/{name}.tif", "r+") as file:
            file.transform @= rasterio.Affine.scale(10)
    with caplog.at_level(logging.WARNING):
        predict("many/run", "many/data/scenes.csv", "maps")
    assert len(caplog.messages) == 1 and "b, c, d, e" in caplog.text


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_arrays_stand_in_for_files():
    before, image = contents(), values("one/data/image.tif").astype("float32")
    ids = predict("one/run", image)
    assert ids.dtype == np.uint8 and np.array_equal(ids, values("outputs/map.tif")[..., 0])
    files = {"labels": "one/data/labels.tif", "split": "one/run/split.tif"}
    scores = evaluate(ids, **{key: values(path)[..., 0] for key, path in files.items()})
    assert scores["confusion"] == json.loads(Path("one/run/metrics.json").read_text())["confusion"]
    assert evaluate(ids, **files) == scores and contents() == before

    image[:2, :3] = np.nan
    assert np.array_equal(values(predict("one/run", image, "m.tif"))[..., 0] == 0, np.isnan(image[..., 0]))
    with refused("several scenes"):
        predict("many/run", "many/data/scenes.csv")


def test_a_pair_and_chips_as_arrays(tmp_path, monkeypatch):
    unpack("format_1", ["msa_net", "agcnet"], tmp_path, monkeypatch)
    ids = predict("agcnet/run", values("agcnet/data/image.tif"), pan=values("agcnet/data/pan.tif")[..., 0])
    assert np.array_equal(ids, values("agcnet/map.tif")[..., 0])
    chips = np.stack([Image.open(path) for path in sorted(Path("msa_net/data").rglob("*.jpg"))])
    expected = values("msa_net/probabilities.csv")
    assert np.array_equal(predict("msa_net/run", chips, probabilities="p.csv"), expected.argmax(-1) + 1)
    np.testing.assert_allclose(values("p.csv"), expected, atol=2e-5)
    with refused("holds no chips"):
        predict("msa_net/run", chips[:0])
