import json
from xml.etree import ElementTree

import pytest

from benchmarks import tables, throughput
from benchmarks.chart import chart
from tests.tiny import ROOT


def point(devices=1, ratio=4.0):
    """Made-up results of an accelerator, with no PyTorch side if `ratio` is None."""
    side = {"spread": [900, 1100], "peak_megabytes": 1, "device_peak_megabytes": 640, "first_call_seconds": 3}
    ours = {"flops": 1e9, "bytes": 1e8, "parameters": 1e7, "platform": "gpu", "matmul_flops": 2e12}
    result = {"jax": 1000, "torch": ratio and 1000 / ratio, "ratio": ratio, "jax_details": side | ours}
    if ratio:
        result |= {"torch_mode": "eager", "torch_details": side | {"flops": 2e9}}
    return {"model": "net", "batch_size": 32, "devices": devices, "train": result, "infer": result}


def test_a_sweep_gives_rows_for_each_point_with_or_without_pytorch(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps(point() | {"sweep": [point(), point(2, None)]}))
    runs = tables.read(tmp_path / "run.json")
    assert [row[5:7] for row in tables.speed(runs)][1::2] == [["**4.0**", "640 / 640"], ["", "640"]]
    assert [row[4:] for row in tables.sources(runs)][1::2] == [
        ["2.00×", "not run", "50%"],
        ["not run", "not run", "25%"],
    ]


def test_bars_are_logarithmic_and_point_left_where_pytorch_wins():
    svg = ElementTree.fromstring(chart([point(ratio=0.5), point(ratio=4.0)]))
    bars = [(float(e.get("x")), float(e.get("width"))) for e in svg if e.get("height") == "14"]
    (left, slower), (one, faster) = bars[::2]
    assert (left + slower, faster) == pytest.approx((one, 2 * slower), abs=2)


def test_the_manual_s_tables_are_those_of_the_committed_results():
    files = list((ROOT / "benchmarks/results").glob("*.json"))
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("performance.md", "planning.md"))
    printed = tables.markdown(files)
    assert len(printed) == 14
    assert [line for table in printed for line in table.splitlines() if line not in manual] == []
    assert all(json.loads(file.read_text())["machine"]["processor"] for file in files)


def test_the_ratio_is_against_the_fastest_peer(monkeypatch):
    rates = {"jax": 12, "torch": 2, "onnxruntime": 4, "openvino": 3}

    class Worker:
        def __init__(self, job):
            self.rates, self.rate = [], rates[job.side]
            self.facts = {"first_call_seconds": 9, "peak_megabytes": 200 if job.keeps_heap else 100}

        def time_round(self):
            self.rates.append(self.rate)

        def close(self, describe=True):
            pass

    monkeypatch.setattr(throughput, "Worker", Worker)
    job = throughput.Job("jax", "ours", "infer", "agcnet", {}, "", 1, 1)
    result = throughput.measure(job, 1, {name: ["mode"] for name in list(rates)[1:]}, stock=False)
    assert (result["fastest_peer"], result["ratio"]) == ("onnxruntime", 3)
    assert result["torch_details"]["peak_megabytes"] == 100


def test_a_machine_that_slows_down_does_not_choose_the_peer_s_mode(monkeypatch):
    speed = iter(range(100, 0, -5))

    class Worker:
        def __init__(self, job):
            self.rates, self.facts, self.mode = [], {"first_call_seconds": 0}, job.mode

        def time_round(self):
            self.rates.append(next(speed) * {"slow": 1, "fast": 1.02, "middling": 1.01}[self.mode])

        def close(self, describe):
            pass

    monkeypatch.setattr(throughput, "Worker", Worker)
    job = throughput.Job("torch", "", "infer", "agcnet", {}, "", 1, 1)
    assert throughput._fastest(job, ["slow", "fast", "middling"])[0] == "fast"
