"""Run by test_buckets.py alone, where no network but the loopback interface exists."""

import fcntl
import itertools
import json
import os
import shutil
import socket
import struct
import threading
from pathlib import Path

import numpy as np
import pytest

from benchmarks import synthetic
from msrs_jax import cli
from msrs_jax.datasets.bucket_inputs import local_input
from msrs_jax.datasets.scene_lists import read_list
from msrs_jax.errors import UserError
from msrs_jax.io import buckets
from msrs_jax.io.bucket_runs import folder_of, send_changes, take_up
from msrs_jax.run.folder import RunFolder
from tests import tiny
from tests.buckets.stand_in import StandIn

RUN = "gs://bucket/runs/a"


@pytest.fixture(scope="module")
def server():
    own = str(Path("/proc/self/ns/net").readlink())
    if os.environ.get("OUTER_NETWORK", own) == own:
        pytest.exit("These cases need a network namespace of their own. Run test_buckets.py.", 1)
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
    with StandIn() as server:
        os.environ["TENSORSTORE_GCS_HTTP_URL"] = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def bucket(server, monkeypatch, tmp_path):
    server.reset()
    monkeypatch.setenv("MSRS_OFFLINE", "0")
    monkeypatch.chdir(tmp_path)
    yield server
    assert not Path("gs:").exists()


@pytest.fixture
def fresh_host(monkeypatch, tmp_path):
    numbers = itertools.count()
    return lambda: monkeypatch.setenv("MSRS_DATA_DIR", str(tmp_path / f"host_{next(numbers)}"))


@pytest.fixture
def command(capsys):
    def run(*words, status=0):
        got = cli.exit_status(words[0], [str(word) for word in words[1:]])
        said = "".join(capsys.readouterr())
        assert got == status, said
        return said

    return run


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {str(path.relative_to(folder)): path.read_text() for path in found}


def become(folder, state):
    for name, text in files(folder).items():
        if state.get(name) != text:
            (folder / name).unlink()
    for name in state.keys() - files(folder).keys():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(state[name])


def test_offline_refuses_before_any_client_starts(bucket, command, monkeypatch):
    monkeypatch.setenv("MSRS_OFFLINE", "1")
    monkeypatch.setattr(buckets.Bucket, "__enter__", lambda _: pytest.fail("a client was started"))
    for words in (
        ["describe", "gs://bucket/a.tif"],
        ["export", RUN, "--out", "net"],
        ["evaluate", "--map", "a.tif", "--labels", "b.tif", "--json", "gs://bucket/a.json"],
    ):
        assert "MSRS_OFFLINE forbids" in command(*words, status=2)
    with pytest.raises(UserError, match=f"{RUN} is on the network"):
        take_up(Path(RUN), True)
    assert not bucket.requests


def test_bad_addresses_are_explained(command):
    assert "gs://bucket/a.tif: no such file" in command("describe", "gs://bucket/a.tif", status=2)
    assert "Cannot use gs://other/a.tif/ (PERMISSION_DENIED" in command(
        "describe", "gs://other/a.tif", status=2
    )
    assert "begins with a dot" in command("describe", "gs://bucket/../a.tif", status=2)


BAND = "p.SAFE/GRANULE/L2A_T/IMG_DATA/R10m/T_B02.jp2"
VRT = b'<VRTDataset><SourceFilename relativeToVRT="1">../d/a.tif</SourceFilename></VRTDataset>'
INPUTS = {
    "d/a.tif": "d/a.tif d/a.tif.aux.xml",
    "d/f.shp:layer": "d/f.shp d/f.dbf",
    "d/a.tif,gs://bucket/d/ab.tif": "d/a.tif d/a.tif.aux.xml d/ab.tif",
    "d/a?.tif": "d/ab.tif",
    "d/z.zip/in/x.tif": "d/z.zip",
    "d/chips/": "d/chips/地图/1%.png",
    "l/L8_B1.TIF": "l/L8_B1.TIF l/L8_MTL.txt",
    "l/L8_MTL.txt": "l/L8_B1.TIF l/L8_MTL.txt",
    BAND: f"{BAND} p.SAFE/MTD_MSIL2A.xml",
    "v/m.vrt": "v/m.vrt d/a.tif d/a.tif.aux.xml",
}


@pytest.mark.parametrize("given", INPUTS)
def test_an_input_comes_with_what_its_reader_needs_and_no_more(given, bucket):
    for key in {*" ".join(INPUTS.values()).split(), "d/chips/", "d/chips2/x.png", "l/L9_B1.TIF"}:
        bucket.put(key, VRT if key.endswith(".vrt") else key.encode())
    root = buckets.copy_of("gs://bucket")
    assert local_input(f"gs://bucket/{given}") == f"gs://bucket/{given}".replace(
        "gs://bucket", str(root)
    ).rstrip("/")
    assert files(root) == {key: bucket.objects[key][1].decode() for key in INPUTS[given].split()}


def test_a_copy_follows_its_object_and_is_not_fetched_twice(bucket, monkeypatch):
    monkeypatch.setattr(buckets, "_PIECE", 4)
    for text in ("", "1234", "123456789"):
        bucket.put("d/a", text.encode())
        assert files(copy := Path(local_input("gs://bucket/d"))) == {"a": text}
    before = bucket.bytes_read
    local_input("gs://bucket/d")
    assert bucket.bytes_read == before
    (copy / "a").write_text("damaged")
    assert files(Path(local_input("gs://bucket/d"))) == {"a": "123456789"}
    bucket.put("d/b", bucket.objects.pop("d/a")[1])
    assert files(Path(local_input("gs://bucket/d"))) == {"b": "123456789"}


def test_a_list_names_files_beside_it_or_by_address(bucket):
    for key in ("d/a.tif", "m/a.png", "d/b.tif", "m/b.png", "d/unlisted.tif"):
        bucket.put(key, key.encode())
    bucket.put("d/list.csv", b"image,labels\na.tif,../m/a.png\n")
    Path("list.csv").write_text("image;labels\ngs://bucket/d/b.tif;gs://bucket/m/b.png\n")
    for given, name in (("gs://bucket/d/list.csv", "a"), ("list.csv", "b")):
        (entry,) = read_list(local_input(given, may_list=True), labelled=True)
        assert [Path(x).read_text() for x in (entry.image, entry.labels)] == [
            f"d/{name}.tif",
            f"m/{name}.png",
        ]
    assert not buckets.copy_of("gs://bucket/d/unlisted.tif").exists()


def test_an_output_replaces_only_our_own(bucket, command, fresh_host, tmp_path):
    labels = Path(synthetic.write_scene(tmp_path / "d", 20, 27, 4, 3, field=10)["data.labels"])
    bucket.put("labels.tif", labels.read_bytes())
    bucket.put("mine.json", b"{}")
    bucket.put("run/config.json", b'{"format_version": 1, "config": {}}')
    words = ["evaluate", "--map", "gs://bucket/labels.tif", "--labels", "gs://bucket/labels.tif", "--json"]
    for _ in range(2):
        fresh_host()
        command(*words, "gs://bucket/scores.json")
        assert json.loads(bucket.objects["scores.json"][1])["oa"] == 1
    before = dict(bucket.objects)
    assert "gs://bucket/mine.json was not written by" in command(*words, "gs://bucket/mine.json", status=2)
    assert "is an input" in command(*words, "gs://bucket/labels.tif", "--overwrite", status=2)
    assert "part of the run gs://bucket/run" in command(*words, "gs://bucket/run/metrics.json", status=2)
    assert bucket.objects == before
    command(*words, "gs://bucket/mine.json", "--overwrite")
    assert bucket.objects["mine.json"][1] == bucket.objects["scores.json"][1]


def test_an_object_that_appears_during_the_work_is_kept(bucket):
    with (
        pytest.raises(UserError, match="changed by someone else"),
        buckets.staged(["gs://bucket/a"]) as (out,),
    ):
        out.write_text("ours")
        bucket.put("a", b"theirs")
    assert bucket.objects["a"][1] == b"theirs"


def saved(*steps):
    return {f"checkpoints/{step}/{name}": str(step) for step in steps for name in ("info", "arrays")}


RESULTS = {"report.html": "r", "model/info": "m", "model/arrays": "m"}
LIFE = [
    {"config.json": "short", **saved(1)},
    {"config.json": "short", **saved(2, 3), **RESULTS},
    {"config.json": "long", **saved(2, 3), **{f"earlier/{name}": x for name, x in RESULTS.items()}},
]


def test_a_kill_after_any_write_leaves_a_whole_state_that_can_go_on(bucket, fresh_host):
    take_up(RUN, True)
    for state in LIFE:
        become(folder_of(RUN), state)
        send_changes(folder_of(RUN))
    seen = []
    for objects in list(bucket.states):
        bucket.objects = dict(objects)
        fresh_host()
        take_up(RUN, True)
        seen.append(files(folder_of(RUN)))
        become(folder_of(RUN), LIFE[1])
        send_changes(folder_of(RUN))
        assert {key.removeprefix("runs/a/") for key in bucket.objects} == {*LIFE[1], ".msrs-journal.json"}
    unfinished = LIFE[2] | {"config.json": "short"}
    assert [state for state, _ in itertools.groupby(seen)] == [{}, *LIFE[:2], unfinished, LIFE[2]]


def test_half_a_save_stays_out_of_sight_while_it_is_tried_again(bucket, fresh_host):
    take_up(RUN, True)
    become(folder_of(RUN), LIFE[0])
    bucket.refuses = lambda method, key: key.endswith("info")
    for _ in range(2):
        with pytest.raises(UserError, match="PERMISSION_DENIED"):
            send_changes(folder_of(RUN))
    fresh_host()
    take_up(RUN, True)
    assert files(folder_of(RUN)) == {}


def test_a_second_launch_or_a_lost_copy_spoils_nothing(bucket, fresh_host, monkeypatch):
    first = os.environ["MSRS_DATA_DIR"]
    take_up(RUN, True)
    become(late := folder_of(RUN), LIFE[0])
    fresh_host()
    take_up(RUN, True)
    become(folder_of(RUN), LIFE[1])
    send_changes(folder_of(RUN))
    before = dict(bucket.objects)
    shutil.rmtree(folder_of(RUN))
    with pytest.raises(FileNotFoundError):
        send_changes(folder_of(RUN))
    monkeypatch.setenv("MSRS_DATA_DIR", first)
    with pytest.raises(UserError, match="another launch"):
        send_changes(late)
    assert bucket.objects == before


def test_each_host_sends_its_own_repeats(bucket, fresh_host):
    state = {"config.json": "c", "a/run_0/config.json": "0", "a/run_1/config.json": "1"}
    for host, sent in ((1, {"a/run_1/config.json"}), (0, set(state))):
        fresh_host()
        take_up(RUN, host == 0)
        become(folder_of(RUN), state)
        send_changes(folder_of(RUN) / f"a/run_{host}/checkpoints/5")
        assert {key.removeprefix("runs/a/") for key in bucket.objects if "/." not in key} == sent


def test_any_host_sends_a_single_run_that_it_leads(bucket):
    take_up(RUN, False)
    become(folder_of(RUN), {"history.jsonl": "row"})
    send_changes(folder_of(RUN))
    assert bucket.objects["runs/a/history.jsonl"][1] == b"row"


@pytest.fixture
def keys(bucket, tmp_path):
    """Of a tiny run whose data is in the bucket."""
    if not tiny.LONG:
        pytest.skip("set MSRS_LONG_TESTS=1 to train in a bucket")
    keys = tiny.overrides("feedback_fcn", tmp_path / "d") | {"refine.head": False, "refine.smoothing": False}
    keys |= {"model.modules": 1, "model.feedback": False, "model.mask": False, "train.refit": False}
    bucket.put_folder("d", tmp_path / "d")
    return {key: str(value).replace(str(tmp_path), "gs://bucket") for key, value in keys.items()}


def test_two_hosts_each_send_their_runs_of_a_series(bucket, keys, fresh_host):
    hosts, cluster = [], ["--coordinator", "127.0.0.1:1234", "--num-processes", "2"]
    try:
        for i in range(2):
            fresh_host()
            hosts.append(
                tiny.start("feedback_fcn", keys | {"runs": 2}, RUN, *cluster, "--process-id", str(i))
            )
        for host in hosts:
            tiny.finish(host)
    finally:
        for host in hosts:
            host.kill()
    assert len(list(folder_of(RUN).glob("run_*/model"))) == 1
    fresh_host()
    take_up(RUN, True)
    assert all(RunFolder(folder_of(RUN) / name).finished for name in ("", "run_0", "run_1"))
    assert not list(folder_of(RUN).rglob("elsewhere.txt"))


def test_a_run_resumes_on_a_fresh_host_and_predicts_and_exports(bucket, keys, command, fresh_host):
    from msrs_jax.training import orbax_folder

    train = ["train", "--config", "feedback_fcn", "--workdir", RUN, *tiny.flags(keys)]
    assert f"Report: {RUN}/report.html" in command(*train)
    whole, weights = dict(bucket.objects), orbax_folder.load(folder_of(RUN) / "model")[0]
    assert json.loads(whole["runs/a/config.json"][1])["config"]["data"]["image"] == keys["data.image"]

    bucket.objects = next(x for x in bucket.states if any("checkpoints/10/" in key for key in x))
    fresh_host()
    assert "Resuming at step 5 " in command(*train)
    np.testing.assert_equal(orbax_folder.load(folder_of(RUN) / "model")[0], weights)
    fresh_host()
    assert f"{RUN} is finished already" in command(*train)

    said = command("predict", RUN, "--image", keys["data.image"], "--out", "gs://bucket/out/map.tif")
    assert "Wrote gs://bucket/out/map.tif" in said
    assert bucket.objects["out/map.tif"][1] == whole["runs/a/map.tif"][1]
    command("export", RUN, "--out", "gs://bucket/out/net")
    assert {"out/net", "out/net.json"} < set(bucket.objects)

    sweep = [*train[:4], "gs://bucket/sweep", *train[5:], "--sweep", "train.steps=2,3", "--config.runs=1"]
    command(*sweep)
    assert sum(key.endswith("run_0/report.html") for key in bucket.objects) == 2
    fresh_host()
    assert "to do" not in command(*sweep)
