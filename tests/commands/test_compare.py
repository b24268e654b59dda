"""msrs compare, on folders that hold what runs store, and on those of earlier releases."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt

from msrs_jax import cli
from msrs_jax.compare import compare
from msrs_jax.errors import UserError
from msrs_jax.evaluation.metrics import baseline_scores, brief, score
from msrs_jax.evaluation.predictions import BARE, MAP, NAME, Part, Recorder
from msrs_jax.io.atomic import write_json
from msrs_jax.io.classes import ClassTable
from tests import releases

ODD = "=1+1 <b>&|_x_ 5% $\\input{a}"
CLASSES = ClassTable.of([3, 7, 9], ["forêt", ODD, "[water]"])


def store(folder, accuracy, seed=0, split=None, classes=CLASSES):
    """A run on 40 of 60 polygons, whose bare network is 20 points worse and whose rival scores 50%."""
    groups = np.sort(np.random.default_rng(seed if split is None else split).permutation(60)[:40]).repeat(50)
    truth, rng = groups % 3, np.random.default_rng([seed, round(1000 * accuracy)])
    found = {MAP: accuracy, BARE: accuracy - 0.2}
    found = {key: (truth + (rng.random(2000) > share)) % 3 for key, share in found.items()}
    ranks = np.arange(0, 2000, 5)
    rival, recorder = (truth[ranks] + ranks % 2) % 3, Recorder()
    recorder.add(Part("", groups * 50 + np.arange(2000) % 50, groups, truth, found))
    recorder.add_rival(ranks, rival)
    recorder.write(folder)
    metrics = score(truth, found[MAP], classes) | {
        "network": brief(score(truth, found[BARE], classes)),
        "baselines": {"rival": baseline_scores("SVM", truth[ranks], rival, classes, subsampled=True)},
        "training": {"parameters": 12345, "seconds": 10 + seed},
        "mapping": {"seconds": 2.0},
    }
    write_json(folder / "metrics.json", {"format_version": 1, **metrics})
    write_json(folder / "config.json", {"format_version": 1, "config": {"seed": seed, "runs": 1}})
    return metrics


@pytest.fixture
def grid(tmp_path, monkeypatch):
    """A sweep of four patch sizes. The second lacks a run, and the last has not begun."""
    monkeypatch.chdir(tmp_path)
    rows, metrics = [], {}
    for patch, accuracy, done in ((5, 0.9, 3), (7, 0.901, 2), (9, 0.8, 3), (11, 0, 0)):
        metrics[patch] = [store(Path(f"grid/p{patch}/run_{seed}"), accuracy, seed) for seed in range(done)]
        rows.append({"folder": f"p{patch}", "label": f"patch={patch}", "values": {"patch": patch}, "runs": 3})
    rows[0]["paper"] = {"oa": 0.9871, "source": "Table 9"}
    write_json("grid/sweep.json", {"format_version": 1, "axes": ["patch"], "combinations": rows})
    return metrics


def by_pair(result):
    return {(row["one"], row["other"]): row for row in result["differences"]}


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweep_s_table_has_its_means_the_paper_the_bare_networks_and_one_rival(grid):
    result, maps = compare("grid", "grid/p5", out="table.csv"), ["patch=5", "patch=7", "patch=9"]
    assert list(result["columns"]) == [
        *maps,
        *(f"{label}, bare" for label in maps),
        "rival of patch=5",
        "rival of patch=7",
    ]
    table, oa = {row["measure"]: row for row in read_csv("table.csv")}, [run["oa"] for run in grid[5]]
    assert float(table["OA (%)"]["patch=5"]) == pytest.approx(100 * np.mean(oa))
    assert float(table["OA (%)"]["patch=5 sd"]) == pytest.approx(100 * np.std(oa, ddof=1))
    bare = np.mean([run["network"]["producer_accuracies"][0] for run in grid[9]])
    assert float(table["forêt"]["patch=9, bare"]) == pytest.approx(100 * bare)
    assert result["columns"]["patch=9, bare"]["classes"][3] == pytest.approx(bare)
    assert [table["paper's OA (%)"][label] for label in maps] == ["98.71", "", ""]
    costs = [
        float(table[key]["patch=7"]) for key in ("parameters", "seconds to train", "seconds to map", "runs")
    ]
    assert costs == [12345, 10.5, 2, 2] and table["parameters"]["rival of patch=5"] == ""
    assert list(map(str, result["unfinished"]))[:2] == ["grid/p7/run_2", "grid/p11/run_0"]
    assert "grid/p7/run_2" in result["text"] and "Table 9" in result["text"]


def test_a_real_difference_is_found_and_a_chance_one_is_not(grid):
    pairs = by_pair(compare("grid", out="table.csv"))
    same, worse = pairs["patch=7", "patch=5"], pairs["patch=9", "patch=5"]
    assert same["seeds"] == 2 and same["low"] < 0 < same["high"] and same["p"] > 0.05
    assert worse["difference"] == pytest.approx(
        np.mean([b["oa"] - a["oa"] for a, b in zip(grid[5], grid[9], strict=True)])
    )
    assert worse["low"] < -0.1 < worse["high"] < 0 and worse["holm_p"] == 2 * worse["p"] < 0.05
    assert 40 < worse["groups"] <= 60 and worse["mcnemar_z"] < -5
    for other, gain in (("patch=5, bare", 0.2), ("rival of patch=5", 0.4)):
        assert pairs["patch=5", other]["difference"] == pytest.approx(gain, abs=0.02)
    assert float(read_csv("table_differences.csv")[1]["low"]) == pytest.approx(100 * worse["low"])
    assert ("patch=7", "patch=9") in by_pair(compare("grid", against="patch=9"))
    assert ("patch=9", "patch=7") in by_pair(compare("grid", all_pairs=True)).keys() - pairs.keys()


def test_runs_are_paired_by_their_test_pixels_and_never_tested_on_different_ones(tmp_path):
    store(tmp_path / "a/run", 0.9, seed=0)
    store(tmp_path / "b/run", 0.9, seed=0, split=1)
    store(tmp_path / "c", 0.8, seed=5, split=1)
    store(tmp_path / "d", 0.8, seed=0, classes=ClassTable.of([1, 2, 3]))
    result = compare(*(tmp_path / name for name in ("a/run", "b/run", "c", "d")))
    pairs = by_pair(result)
    for label in ("b/run", "c", "d"):
        assert (
            set(pairs[label, "a/run"]) == {"one", "other", "refused"} and result["columns"][label]["oa"] > 0.7
        )
    assert pairs["c", "b/run"]["p"] < 0.001 and "another seed may reverse it" in " ".join(
        result["text"].split()
    )


@pytest.mark.parametrize("harm", ["cut", "swapped"])
def test_damaged_predictions_cost_only_their_own_test(harm, grid):
    for run in Path("grid/p9").iterdir():
        other = Path("grid/p5", run.name, NAME).read_bytes()
        (run / NAME).write_bytes(other[:300] if harm == "cut" else other)
    pairs = by_pair(compare("grid"))
    assert "grid/p9/run_0" in pairs["patch=9", "patch=5"]["refused"] and "p" in pairs["patch=7", "patch=5"]


def test_names_stay_text_in_every_format(grid):
    compare("grid", out=[f"t.{ending}" for ending in ("csv", "md", "tex", "html")])
    assert read_csv("t.csv")[1]["measure"] == f"'{ODD}"
    escaped = ODD.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    assert f"<td>{escaped}</td>" in MarkdownIt().enable("table").render(Path("t.md").read_text())
    latex, page = Path("t.tex").read_text(), Path("t.html").read_text()
    assert (
        "\n" + r"=1+1 $<$b$>$\&$|$\_x\_ 5\% \$\textbackslash{}input\{a\} & " in latex
        and "\n{[}water{]} &" in latex
    )
    assert f">{escaped}</th>" in page
    ours, paper = (points.split() for points in re.findall('<polyline [^>]* points="(.*?)"', page))
    assert (len(ours), len(paper)) == (3, 1)


@pytest.mark.parametrize("name", ["t.csv", "t.md", "t.tex", "t.html"])
def test_only_an_unchanged_table_of_ours_is_replaced(name, grid):
    for _ in range(2):
        compare("grid", out=name)
    Path(name).write_bytes(edited := Path(name).read_bytes() + b"mine")
    with pytest.raises(UserError, match="has been changed"):
        compare("grid", out=name)
    assert Path(name).read_bytes() == edited
    compare("grid", out=name, overwrite=True)
    assert Path(name).read_bytes() == edited[:-4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "not the folder of a run"),
        ("grid --against patch=11", "one of: patch=5; patch=7; patch=9"),
        ("grid --out t.xlsx", "ends in .csv"),
        ("grid --out grid/p5/run_0/report.html --overwrite", "part of the run"),
    ],
)
def test_mistakes_are_named(arguments, message, grid, capsys):
    assert cli.exit_status("compare", arguments.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("release", "names"), [("format_1", ["agcnet", "msa_net"]), ("format_3", ["one", "many"])]
)
def test_runs_of_earlier_releases_are_tested_while_their_labels_are_there(
    release, names, tmp_path, monkeypatch
):
    releases.unpack(release, names, tmp_path, monkeypatch)
    for name in names:
        folders = f"{name}/run", shutil.copytree(f"{name}/run", f"{name}/copy")
        result = compare(*folders, out=f"{name}.html")
        assert result["columns"]["run"]["oa"] == json.loads(Path(name, "run/metrics.json").read_text())["oa"]
        assert by_pair(result)["copy", "run"]["difference"] == 0
        # format_3's reports are empty, so it has maps, but no picture of the image or the labels.
        assert Path(f"{name}.html").read_text().count("<img") == {"agcnet": 4, "msa_net": 0}.get(name, 2)
        shutil.rmtree(f"{name}/data")
        refused = by_pair(compare(*folders))["copy", "run"].get("refused", "")
        assert ("does not hold its test labels" in refused) == (name != "msa_net")


def test_it_needs_no_jax(grid):
    code = (
        "import sys, msrs_jax.compare as c; c.compare('grid', out='t.html'); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path}; {code}"], check=True)
