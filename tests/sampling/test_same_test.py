"""Splits that several runs share: thinned from reserved sizes, with a set buffer, or stored."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

from benchmarks import synthetic
from msrs_jax.config import DataConfig, SplitConfig, load_config
from msrs_jax.datasets.roles import TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.datasets.survey import Survey
from msrs_jax.errors import UserError
from msrs_jax.io.classes import ClassTable
from msrs_jax.run.experiment import repeats
from msrs_jax.run.kinds import load_problem
from msrs_jax.sampling.splits import split_items, split_scene
from msrs_jax.sampling.stored_split import reused_items
from msrs_jax.sampling.subsets import Split
from msrs_jax.sharing import Kept
from tests import tiny
from tests.surveys import labels_of

FIELDS = np.kron(np.arange(100).reshape(10, 10) % 3 + 1, np.pad(np.ones((3, 3), int), (0, 1))) - 1


def roles_of(radius=1, **keys):
    return split_scene(
        labels_of(FIELDS), SplitConfig(**keys), patch=2 * radius + 1, radius=radius, seed=3
    ).roles


@pytest.mark.parametrize("kind", ["random", "blocks", "groups"])
def test_smaller_sets_are_part_of_larger_ones_and_keep_their_test(kind):
    large = roles_of(kind=kind, train=0.2, val=0.1, max_iou=0.4)
    reserve = {"kind": kind, "reserve_train": 0.2, "reserve_val": 0.1, "max_iou": 0.4}
    middle, small = roles_of(train=0.1, val=0.1, **reserve), roles_of(train=0.05, val=0, **reserve)
    for less, more in ((small, middle), (middle, large)):
        assert np.array_equal(less == TEST, more == TEST)
        assert np.all((less == more) | (less == UNUSED))
        assert np.sum(less == TRAIN) == pytest.approx(np.sum(more == TRAIN) / 2, rel=0.25)
    assert np.array_equal(middle == VALIDATION, large == VALIDATION) and not (small == VALIDATION).any()
    if kind == "groups":
        groups = labels_of(FIELDS).groups
        assert not set(groups[small == TRAIN]) & set(groups[small != TRAIN])


def test_a_buffer_makes_the_split_the_same_for_any_patch(caplog):
    keys = {"kind": "blocks", "train": 10, "val": 0, "max_iou": 0.1}
    wide = roles_of(3, **keys)
    assert not np.array_equal(roles_of(1, **keys), wide)
    assert np.array_equal(roles_of(1, buffer=3, iou_patch=7, **keys), wide) and "buffer is" not in caplog.text
    assert np.array_equal(roles_of(4, buffer=3, iou_patch=7, **keys), wide) and "buffer is 3" in caplog.text


def test_chips_keep_their_test():
    labels, classes = np.arange(100) % 2, ClassTable.of([1, 2])
    large, small = (
        split_items(labels, classes, SplitConfig(**keys), seed=0, val_from_train=True)
        for keys in ({"train": 0.8, "val": 0.1}, {"train": 0.4, "val": 0.2, "reserve_train": 0.8})
    )
    assert np.array_equal(large == TEST, small == TEST)
    assert np.bincount(small).tolist() == [40, 32, 8, 20]


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("list")
    for n in range(10):
        synthetic.write_scene(folder / f"s{n}", 10 + n, 12, 2, 2, field=5)
    (folder / "all.csv").write_text(
        "image,labels\n" + "".join(f"s{n}/image.tif,s{n}/labels.tif\n" for n in range(10))
    )
    return Survey(DataConfig(scenes=str(folder / "all.csv")))


def test_scenes_are_thinned_whole(listed):
    large, small = (
        Split(listed, SplitConfig(val=0.1, **keys), 0).scene_roles
        for keys in ({"train": 0.6}, {"train": 0.2, "reserve_train": 0.6})
    )
    assert np.bincount(small).tolist() == [4, 2, 1, 3] and np.all((small == large) | (small == UNUSED))


def test_a_list_takes_a_stored_table(listed, tmp_path):
    sides = ["test", "train", "unused", "val", *["train"] * 6]
    rows = [f"{side};{entry.name}" for entry, side in zip(listed.entries, sides, strict=True)]
    (tmp_path / "split.csv").write_text("\n".join(["Split;Scene", *rows[::-1]]))
    assert Split(listed, SplitConfig(reuse=str(tmp_path)), 5).scene_roles.tolist() == [3, 1, 0, 2, *[1] * 6]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,train", "lacks '=b"),
        ("a,train\n'=b,test\nc,test", "the data lack: c"),
        ("a,train\n=b,tset", "line 3: 'tset' is not"),
        ("a,train\n=b,test\na,test", "line 4: a has another role"),
        ("a,train\n=b,train", "no label to test on"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, rows, message):
    (tmp_path / "mine.csv").write_text(f"file,split\n{rows}\n")
    with pytest.raises(UserError, match=message):
        reused_items(str(tmp_path / "mine.csv"), ["a", "=b"], np.ones(2, bool))


@pytest.mark.parametrize("network", ["feedback_fcn", "msa_net"])
def test_a_split_follows_split_seed_or_a_stored_one(network, tmp_path):
    keys = tiny.overrides(network, tmp_path / "data") | {
        "split.kind": "random",
        "refine.head": False,
        "refine.smoothing": False,
    }

    def stored(name, **more):
        problem = load_problem(load_config(network, keys | more))
        problem.write_split(tmp_path / name)
        return next((tmp_path / name).glob("split.???")).read_bytes(), problem.fingerprints

    first = stored("first", seed=4)[0]
    assert stored("other", seed=5)[0] != first == stored("same", seed=5, **{"split.seed": 4})[0]
    again, fingerprints = stored("again", **{"split.reuse": tmp_path / "first"})
    assert again == first and fingerprints != stored("more", **{"split.reuse": tmp_path / "other"})[1]


@pytest.mark.parametrize("kind", ["random", "groups", "blocks"])
def test_a_bare_raster_shows_its_kind_and_must_lie_on_the_scene(kind, tmp_path):
    files = synthetic.write_scene(tmp_path, 40, 40, 2, 3, field=8)
    survey = Survey(DataConfig(image=files["data.image"], labels=files["data.labels"]))
    drawn = Split(survey, SplitConfig(kind=kind, train=0.3, val=0.1), 0)
    drawn.divide(5, 2)
    with rasterio.open(shutil.copy(files["data.labels"], tmp_path / "mine.tif"), "r+") as file:
        file.write(drawn.scene(0).roles.reshape(40, 40), 1)
    reused = Split(survey, SplitConfig(reuse=str(tmp_path / "mine.tif")), 9)
    reused.divide(5, 2)
    assert (reused.kind, reused.apart) == (kind, drawn.apart) and np.array_equal(reused.counts, drawn.counts)
    other = synthetic.write_scene(tmp_path / "other", 30, 40, 2, 3)["data.labels"]
    with pytest.raises(UserError, match="not one band on the grid"):
        Split(survey, SplitConfig(reuse=other), 0).divide(5, 2)


def test_later_runs_see_the_chips_that_the_first_saw(tmp_path):
    config, kept = tiny.config("msa_net", tmp_path), Kept()
    first = load_problem(config, kept)
    shutil.copytree(folder := next(Path(config.data.image).iterdir()), folder.with_name("0 added"))
    later = load_problem(config, kept)
    assert (len(later.task.spec.classes), later.fingerprints) == (3, first.fingerprints)


def test_repeats_reuse_the_splits_of_repeats(tmp_path):
    for name in ("run_0", "run_1"):
        (tmp_path / name).mkdir()
    configs = repeats(load_config("sms_aacf_ip", {"runs": 2, "split.reuse": tmp_path}))
    assert [config.split.reuse for config in configs] == [str(tmp_path / "run_0"), str(tmp_path / "run_1")]
    with pytest.raises(UserError, match="has no run_2"):
        repeats(load_config("sms_aacf_ip", {"runs": 3, "split.reuse": tmp_path}))
