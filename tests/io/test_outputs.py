"""Every output of every command against every kind of file that may be in its place."""

import json
import os
import shutil
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.shutil
import shapely

from msrs_jax import cli
from msrs_jax.io import seals
from msrs_jax.io.atomic import atomic_path
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.grid import Grid
from msrs_jax.io.maps import MapWriter
from msrs_jax.io.outputs import ENDINGS, Output, claim, files_of
from msrs_jax.io.own_outputs import Kind
from tests.io.made import placed, refused, tif
from tests.releases import unpack

OURS = {
    "map.tif": Kind.MAP,
    "probabilities.tif": Kind.PROBABILITIES,
    "confidence.tif": Kind.CONFIDENCE,
    "polygons.gpkg": Kind.POLYGONS,
    "chips.csv": Kind.CHIP_CLASSES,
    "chip_probabilities.csv": Kind.CHIP_PROBABILITIES,
    "scores.json": Kind.SCORES,
    "doctor.json": Kind.REPORT,
    "net.stablehlo": Kind.NETWORK,
    "net.onnx": Kind.NETWORK,
    "net.onnx.json": Kind.DESCRIPTION,
}
WRITTEN = {f"{release}/{name}": kind for release in ("today", "outputs") for name, kind in OURS.items()}
WRITTEN |= {"today/plan.json": Kind.PLAN, "today/table.md": Kind.COMPARISON}
WRITTEN |= {"feedback_fcn/map.tif": Kind.MAP, "feedback_fcn/probabilities.tif": Kind.PROBABILITIES}
WRITTEN |= {"msa_net/map.csv": Kind.CHIP_CLASSES, "msa_net/probabilities.csv": Kind.CHIP_PROBABILITIES}
FOREIGN = """
    one/data/image.tif one/data/labels.tif one/run/split.tif one/run/metrics.json one/run/map.png
    one/keys.json many/data/scenes.csv msa_net/run/split.csv msa_net/run/predictions.csv theirs/fields.gpkg
    theirs/notes.txt theirs/tags.csv theirs/cut.tif theirs/cut.gpkg theirs/cut.json
"""
COMMANDS = (
    "predict one/run --image one/data/image.tif --out today/map.tif --polygons today/polygons.gpkg"
    " --probabilities today/probabilities.tif --confidence today/confidence.tif",
    "predict msa_net/run --image msa_net/data --out today/chips.csv"
    " --probabilities today/chip_probabilities.csv",
    "evaluate --map today/map.tif --labels one/data/labels.tif --json today/scores.json",
    "doctor --networks --json today/doctor.json",
    "plan --config agcnet --device h100 --json today/plan.json",
    "compare one/run --out today/table.md",
    "export one/run --out today/net.stablehlo",
    "export one/run --out today/net.onnx --format onnx",
)
every_kind = pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name.lower())


def add_layer(path, layer):
    point = shapely.to_wkb([shapely.Point(0, 0)])
    pyogrio.raw.write(path, point, [], [], layer=layer, crs="EPSG:4326", geometry_type="Point")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What today's commands write, what two earlier releases wrote, and files of a user's own."""
    folder = tmp_path_factory.mktemp("files")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("msrs_jax.runtime.start", lambda *_, **__: None)  # which changes the whole process
        plan = dict.fromkeys(["estimate", "device", "memory_bytes", "fits", "network", "precision"], "")
        patch.setattr("msrs_jax.plan._plan", lambda *_: (plan | {"generated_data": None}, []))  # no compiler
        unpack("format_1", ["msa_net", "feedback_fcn"], folder, patch)
        unpack("format_3", ["one", "many", "outputs"], folder, patch)
        for command, *arguments in map(str.split, COMMANDS):
            assert cli.exit_status(command, arguments) == 0
    (theirs := folder / "theirs").mkdir()
    add_layer(theirs / "fields.gpkg", "classes")
    (theirs / "notes.txt").write_text("mine")
    (theirs / "tags.csv").write_bytes(b"file,wood,water\r\na.jpg,1,0\r\nb.jpg,0,1\r\n")
    for name in ("map.tif", "polygons.gpkg", "scores.json"):
        (theirs / name).with_stem("cut").write_bytes((folder / "today" / name).read_bytes()[:150])
    return folder


def name_for(kind, folder):
    return folder / ("out" + ENDINGS.get(kind, [".any"])[0])


def put(source, target):
    """Copies a file with those that go with it."""
    for pattern in ("{}", "{}.aux.xml", "{}.json", ".{}.sha256"):
        if (part := source.with_name(pattern.format(source.name))).exists():
            shutil.copy(part, target.with_name(pattern.format(target.name)))
    return target


def takes_overwrite(path, kind, message):
    with refused(f"{message}.*--overwrite"):
        claim([Output(path, kind)])
    claim([Output(path, kind)], overwrite=True)


@every_kind
@pytest.mark.parametrize("name", [*WRITTEN, *FOREIGN.split()])
def test_only_an_output_of_the_same_kind_is_replaced_unasked(kind, name, files, tmp_path):
    path = put(files / name, name_for(kind, tmp_path))
    if WRITTEN.get(name) == kind:
        claim([Output(path, kind)])
    else:
        takes_overwrite(path, kind, f"is a {WRITTEN[name]}, not" if name in WRITTEN else "not written by")


@every_kind
def test_what_holds_nothing_is_replaced_and_a_folder_or_a_pipe_never(kind, tmp_path):
    path = name_for(kind, tmp_path / "new")
    claim([Output(path, kind)])
    path.parent.mkdir()
    path.touch()
    claim([Output(path, kind)])
    with refused("is a file"):
        claim([Output(path / path.name, kind)], overwrite=True)
    with refused("share a file"):
        claim([Output(path, kind), Output(path.with_stem("OUT"), kind)], overwrite=True)
    for make, message in ((os.mkfifo, "not a regular file"), (os.mkdir, "is a folder")):
        path.unlink()
        make(path)
        with refused(message):
            claim([Output(path, kind)], overwrite=True)


@pytest.mark.parametrize("kind", ENDINGS)
def test_a_name_must_not_promise_another_format(kind, tmp_path):
    with refused(f"ends in {ENDINGS[kind][0]}"):
        claim([Output(tmp_path / "survey.shp", kind)], overwrite=True)


def paint(path):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(np.full((file.count, 9, 9), 20, file.dtypes[0]), window=((0, 9), (0, 9)))


def speckle(path):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(np.random.default_rng(0).uniform(0, 99, (file.count, *file.shape)).astype(file.dtypes[0]))


def move(path):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.transform @= rasterio.Affine.translation(1, 0)


def convert(path):
    rasterio.shutil.copy(path.rename(path.with_stem("before")), path, compress="lzw")


def sql(statement):
    def edit(path):
        with closing(sqlite3.connect(path)) as database, database:
            for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):  # in the index's triggers
                database.create_function(name, 1, lambda _: 0)
            database.execute(statement)

    return edit


def replace(old, new):
    def edit(path):
        assert old in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old, new, 1))

    return edit


def add_key(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"note": "mine"}, indent=2) + "\n")


BOTH, SEALED = ("today", "outputs"), ("today",)  # an earlier release's file cannot show every edit
EDITS = [
    *((name, edit, BOTH) for name in list(OURS)[:3] for edit in (paint, move, convert)),
    ("map.tif", speckle, BOTH),
    ("probabilities.tif", speckle, SEALED),
    *(("probabilities.tif", edit, ["feedback_fcn"]) for edit in (paint, move, convert)),
    ("polygons.gpkg", lambda path: add_layer(path, "notes"), BOTH),
    ("polygons.gpkg", sql("ALTER TABLE classes ADD COLUMN checked TEXT"), BOTH),
    ("polygons.gpkg", sql("DELETE FROM classes WHERE fid = 2"), BOTH),
    ("polygons.gpkg", sql("UPDATE classes SET class_name = 'bog' WHERE fid = 2"), BOTH),
    ("polygons.gpkg", sql("UPDATE classes SET geom = (SELECT max(geom) FROM classes)"), SEALED),
    ("chips.csv", replace(b",3,class2", b",3,class1"), BOTH),
    ("chips.csv", replace(b",3,class2", b",2,class1"), SEALED),
    ("chip_probabilities.csv", replace(b",0.2", b",0.9"), BOTH),
    *((name, add_key, BOTH) for name in OURS if name.endswith(".json")),
    ("scores.json", replace(b'"oa": ', b'"oa": 1'), SEALED),
    ("net.onnx", replace(b"Segmentor", b"Regressor"), SEALED),
]


@pytest.mark.parametrize(
    ("release", "name", "edit"), [(release, name, edit) for name, edit, some in EDITS for release in some]
)
def test_an_edited_output_is_the_user_s(release, name, edit, files, tmp_path):
    edit(path := put(files / release / name, tmp_path / name))
    takes_overwrite(path, OURS[name], "has been changed")


def dbf_header(*fields):
    head = struct.pack("<8xH22x", 32 * len(fields) + 33)
    return head + b"".join(field.ljust(32, b"\0") for field in fields) + b"\r"


@pytest.mark.parametrize("release", BOTH)
def test_looking_at_an_output_in_a_gis_changes_nothing(release, files, tmp_path):
    outputs = [Output(put(files / release / name, tmp_path / name), OURS[name]) for name in list(OURS)[:4]]
    for path, _ in outputs[:3]:
        with rasterio.open(path) as file:
            file.stats()
        assert "STATISTICS_MEAN" in Path(f"{path}.aux.xml").read_text()
    tif(tmp_path / "map.tif.ovr", np.ones((3, 3), "uint8"))
    (tmp_path / "map.tif.vat.dbf").write_bytes(dbf_header(b"Value", b"Count"))
    (tmp_path / "map.tif.vat.cpg").write_text("UTF-8")
    with closing(sqlite3.connect(outputs[3].path)) as database:
        assert database.execute("PRAGMA journal_mode=WAL").execute("SELECT * FROM classes").fetchall()
        with refused("open in another program"):
            claim(outputs, overwrite=True)
    claim(outputs)
    outputs[0].path.unlink()  # as one deletes a map, and forgets its legend
    claim(outputs)


@pytest.mark.parametrize("ids", [(0, 255, 7), (-3, 70000, 1)])
def test_any_legend_of_ours_is_known(ids, tmp_path):
    grid, classes = Grid(2, 3, **placed()), ClassTable.of(ids, [" forêt <森> & ", "a\tb\x01", "=1"])
    with MapWriter(tmp_path / "m.tif", grid, classes) as writer:
        writer.write(grid.window, np.ones((2, 3, 3)), np.ones((2, 3), bool))
    claim([Output(tmp_path / "m.tif", Kind.MAP)])


@pytest.mark.parametrize(
    ("ending", "edit"),
    [
        (".aux.xml", replace(b"<F>class 10", b"<F>bog")),
        (".aux.xml", replace(b"<PAMRasterBand", b"<SRS>EPSG:4326</SRS><PAMRasterBand")),
        (".aux.xml", replace(b"<PAMR", b'<Metadata><MDI key="by">me</MDI></Metadata><PAMR')),
        (".aux.xml", lambda path: path.write_text("mine")),
        (".vat.dbf", lambda path: path.write_bytes(dbf_header(b"Value", b"Count", b"Owner"))),
        (".ovr", lambda path: path.write_text("mine")),
    ],
)
def test_a_sidecar_that_would_be_deleted_counts_too(ending, edit, files, tmp_path):
    path = put(files / "today/map.tif", tmp_path / "m.tif")
    edit(tmp_path / f"m.tif{ending}")
    takes_overwrite(path, Kind.MAP, f"m.tif{ending} would go")


@every_kind
@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_an_input_is_refused_under_any_name_even_if_it_is_ours(kind, link, files, tmp_path):
    ours = next(Path(name).name for name in WRITTEN if WRITTEN[name] == kind)
    path = other = put(files / "today" / ours, name_for(kind, tmp_path))
    if link:
        link(path, other := path.with_stem("other"))
    for output, read in ((path, other), (other, path)):
        with refused("is an input"):
            claim([Output(output, kind)], [read], overwrite=True)


@pytest.mark.parametrize(
    ("read", "output"),
    [
        *(("fields.shp", f"fields.{ending}") for ending in ("dbf", "SHX", "prj", "cpg")),
        *(("cube.img", name) for name in ("cube.hdr", "cube.img.hdr", "cube.img.aux.xml")),
        *(("photo.jpg", name) for name in ("photo.jgw", "photo.jpg.ovr")),
    ],
)
def test_what_belongs_to_an_input_is_refused(read, output, tmp_path):
    (tmp_path / read).write_text("mine")
    for _ in "absent", "present":
        with refused("belongs to one"):
            claim([Output(tmp_path / output, Kind.SCORES)], [tmp_path / read], overwrite=True)
        (tmp_path / output).write_text("mine")
    os.link(tmp_path / output, tmp_path / "link")
    with refused("belongs to one"):
        claim([Output(tmp_path / "link", Kind.SCORES)], [tmp_path / read], overwrite=True)
    claim([Output((tmp_path / read).with_suffix(".json"), Kind.SCORES)], [tmp_path / read])


def test_a_path_stands_for_the_files_behind_it(tmp_path):
    source = tif(tmp_path / "a.tif", np.ones((3, 3), "uint8"), **placed())
    for name, driver in (("a.vrt", "VRT"), ("v.xml", "VRT"), ("b.img", "ENVI")):
        rasterio.shutil.copy(source, tmp_path / name, driver=driver)
    assert tmp_path / "a.tif" in files_of(tmp_path / "a.vrt")
    assert tmp_path / "a.tif" in files_of(tmp_path / "v.xml")
    assert tmp_path / "b.img" in files_of(tmp_path / "b.hdr")
    add_layer(tmp_path / "c.gpkg", "fields")
    assert files_of(f"{tmp_path}/c.gpkg:fields") == files_of(tmp_path / "c.*") == [tmp_path / "c.gpkg"]


@every_kind
@pytest.mark.parametrize("inside", ["", "final", "run_3", "run_3/final", "earlier/step_8/final"])
def test_a_run_s_own_names_are_refused_and_others_in_its_folder_are_free(kind, inside, files, tmp_path):
    folder = shutil.copytree(files / "many/run", tmp_path / "run") / inside
    (tmp_path / "link").symlink_to(folder)
    own = [name_for(kind, folder / part) for part in ("maps", "model/arrays", "checkpoints/4")]
    own += [folder / name for name in ("map.tif", "Split.TIF", "by_scene.csv", "metrics.json", "config.json")]
    for path in [*own, name_for(kind, tmp_path / "link/maps")]:
        with refused(
            "part of the run"
            if path.suffix.lower() in ENDINGS.get(kind, [path.suffix.lower()])
            else "ends in"
        ):
            claim([Output(path, kind)], overwrite=True)
    claim([Output(name_for(kind, folder), kind)])


def test_a_model_that_was_moved_is_refused_too(files, tmp_path):
    shutil.copytree(files / "one/run/final", tmp_path / "final")
    shutil.copytree(files / "one/run/model", tmp_path / "model")
    for name, kind in (("final/map.tif", Kind.MAP), ("model/info/metadata", Kind.SCORES)):
        with refused("part of the run"):
            claim([Output(tmp_path / name, kind)], overwrite=True)
    claim([Output(tmp_path / "map.tif", Kind.MAP)])


def test_what_a_killed_command_left_is_cleared_but_not_under_a_live_one(tmp_path):
    output, others = Output(tmp_path / "m.tif", Kind.MAP), [".n.tif.0123abcd.partial", ".m.tif.partial"]
    for name in (".m.tif.0123abcd.partial", ".m.tif.aux.xml.0123abcd.partial", *others):
        (tmp_path / name).touch()
    (tmp_path / ".m.tif.0123abcd.partial.draft.partial").mkdir()
    with atomic_path(output.path) as live:
        live.touch()
        claim([output])
        assert live.exists()
    claim([output])
    assert {path.name for path in tmp_path.iterdir()} == {"m.tif", *others}


def test_a_seal_is_the_checksum_of_the_file_with_zeros_in_its_place(files, tmp_path):
    sealed = json.loads(text := (files / "today/scores.json").read_text())["checksum"]
    (tmp_path / "blank").write_text(text.replace(sealed, seals.BLANK))
    assert sealed == "msrs-sha256:" + seals.of_file(tmp_path / "blank")
