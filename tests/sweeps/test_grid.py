"""From the text of `--sweep` to configs, folders and shared splits, with no training."""

import json
import re

import pytest

from msrs_jax.config import load_config, override
from msrs_jax.errors import UserError
from msrs_jax.run.series_folder import SeriesFolder
from msrs_jax.sweeps import Sweep, Variant, manifest, same_test
from msrs_jax.sweeps.axes import axes_of
from msrs_jax.sweeps.grid import combinations


def grid(*sweeps, base="sms_aacf_ip", **overrides):
    return combinations(base, overrides, axes_of(sweeps))


def test_values_are_crossed_and_typed():
    found = grid("model.hfse=yes, false", "split.train=5,0.10", **{"split.train": 0.3, "train.steps": 7})
    assert [each.label for each in found][::3] == [
        "model.hfse=true, split.train=5",
        "model.hfse=false, split.train=0.1",
    ]
    assert [(c.config.model.hfse, c.config.split.train, c.config.train.steps) for c in found] == [
        (hfse, train, 7) for hfse in (True, False) for train in (5, 0.1)
    ]
    assert found[1].values == {"model.hfse": True, "split.train": 0.1}


def test_a_value_with_commas_goes_in_brackets():
    assert [c.config.data.bands for c in grid("data.bands=[1,2], (3, 4),5,none,")] == [
        ("1", "2"),
        ("3", "4"),
        ("5",),
        (),
    ]
    assert [c.config.data.image for c in grid("data.image=[a.tif,b.tif],c (1).tif")] == [
        "a.tif,b.tif",
        "c (1).tif",
    ]


@pytest.mark.parametrize(
    ("sweeps", "message"),
    [
        (["model.hfes=true"], "Did you mean model.hfse"),
        (["split.train=0.1,-1"], "With split.train=-1: split.train is"),
        (["split.train=0.1,0.10"], "split.train=0.1 twice"),
        (["split.train="], "one value or more"),
        (["split.train=5", "split.train=6"], "Sweep split.train once"),
        (["data.bands=[1,2"], "never closed"),
        (["seed=1,2"], "set --config.runs"),
        (["nothing"], "not KEY=A,B, a file or a shipped sweep"),
        ([{"split.train": 0.1}], "must be a list"),
        (["split.reuse=old", "split.train=5,6"], "cannot be swept"),
        (["model.hfse=true", Sweep([Variant("a", {"model.hfse": False})])], "both set model.hfse"),
        ([{"train.steps": range(1, 200), "train.epochs": range(1, 200)}], "39,601 runs"),
    ],
)
def test_mistakes_are_named(sweeps, message):
    with pytest.raises(UserError, match=message):
        grid(*sweeps)


def test_networks_meet_on_the_first_one_s_ground():
    first, second = (each.config for each in grid("config=sms_aacf_ip,hybrid_sn", base=None, runs=3))
    assert (second.model.network, second.data, second.split, second.runs) == (
        "hybrid_sn",
        first.data,
        first.split,
        3,
    )
    assert second.train.steps == 1000 and first.train.steps is None
    files = {"data.image": "ms.tif", "data.pan": "pan.tif", "data.labels": "labels.tif"}
    assert [c.config.data.pan for c in grid("config=agcnet,unet", base=None, **files)] == ["pan.tif", None]


def test_a_file_s_figures_go_only_with_the_paper_s_data(tmp_path):
    (path := tmp_path / "mine.py").write_text(
        "from msrs_jax.sweeps import Sweep, Variant\n"
        "def get_sweep():\n"
        "    half = Variant('1/2 É', {'model.hfse': False}, paper={'indian_pines': {'oa': 98.7}})\n"
        "    return Sweep([Variant(9, {'model.large_patch': 9}), half], 'Table 9')\n"
    )
    nine, half = grid(str(path))
    assert (nine.label, nine.paper, nine.config.model.large_patch) == ("mine=9", {}, 9)
    assert (half.label, half.paper) == ("1/2 É", {"oa": 0.987, "source": "Table 9"})
    assert not grid(path, **{"data.image": "mine.tif"})[1].paper
    assert grid(path, **{"data.image": "copy.tif", "data.name": "indian_pines"})[1].paper
    with pytest.raises(UserError, match="in percent"):
        Variant("a", paper={"indian_pines": {"oa": 0.987}})


def test_folders_are_plain_and_distinct():
    axes = axes_of(
        [Sweep([Variant(name) for name in ("../A b", "a-b", "模型", "run_0", "sweep.json", "-" + "x" * 300)])]
    )
    folders = []
    for each in combinations("sms_aacf_ip", {}, axes):
        folders.append(manifest.new_folder(each, axes, folders))
    assert folders[:5] == ["a-b", "a-b-2", "variant", "run_0-1", "sweep.json-1"]
    assert re.fullmatch("x{30,40}", folders[5])


def test_added_values_join_the_split_where_they_fit():
    def needs(sizes, radius=2):
        found = grid({"split.train": sizes}, **{"split.kind": "blocks"})
        return {each.values["split.train"]: same_test.room_needed(each.config, (5, radius)) for each in found}

    first = same_test.rooms(needs([0.05]) | needs([0.1], radius=1), {})
    assert first[0.05] == first[0.1] and (first[0.1]["reserve_train"], first[0.1]["buffer"]) == (0.1, 2)
    later = same_test.rooms(needs([0.02, 0.05, 0.2, 0.3, 5]), first)
    assert [room["reserve_train"] for _, room in sorted(later.items())] == [0.1, 0.1, 0.3, 0.3, 5]


def test_an_earlier_release_s_series_keeps_its_split_batch_and_may_grow(tmp_path):
    config, folder = load_config("sms_aacf_ip", {"runs": 2}), SeriesFolder(tmp_path)
    folder.begin(config, {}, 1, [])
    stored = json.loads((tmp_path / "config.json").read_text())
    del stored["config"]["train"]["devices_per_run"]
    (tmp_path / "run_0/model").mkdir(parents=True)
    for run in (tmp_path, tmp_path / "run_0"):
        (run / "config.json").write_text(json.dumps(stored))
    assert folder.kept_values(override(config, {"runs": 3})) == {"train.devices_per_run": None}
    with pytest.raises(UserError, match="runs was 2 and is now 1"):
        folder.kept_values(override(config, {"runs": 1}))
