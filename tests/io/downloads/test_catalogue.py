import hashlib
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import scipy.io

from msrs_jax.io.downloads import catalogue
from msrs_jax.io.downloads.catalogue import RemoteFile, fetch
from msrs_jax.io.scene import open_scene
from tests.io.made import cube, labelled, npy, placed, refused, stripes, tif

BODY = bytes(range(256)) * 40
SUM = hashlib.sha256(BODY).hexdigest()


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.asked.append(self.path)
            time.sleep(0.2 * (self.path == "/slow"))
            busy = 503 if httpd.asked.count("/busy") < 3 else 200
            self.send_response({"/forbidden": 403, "/busy": busy}.get(self.path, 200))
            self.send_header("Content-Length", str(len(BODY)))
            self.end_headers()
            self.wfile.write({"/cut": BODY[:999], "/wrong": BODY[::-1]}.get(self.path, BODY))

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    monkeypatch.setenv("MSRS_OFFLINE", "0")
    monkeypatch.setattr(catalogue, "PAUSES", (0.01, 0.01))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.asked, httpd.url = [], f"http://127.0.0.1:{httpd.server_port}"
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


def test_bad_mirrors_are_passed_over_and_the_file_is_fetched_once(server, data_dir):
    paths = ["/forbidden", "/cut", "/wrong", "/good"]
    file = RemoteFile("set/a.mat", [server.url + path for path in paths], SUM)
    assert fetch(file) == fetch(file) == data_dir / "set/a.mat"
    assert file.path.read_bytes() == BODY and server.asked == paths
    assert kept(file.path.parent) == [file.path]


def kept(folder):
    return [path for path in folder.iterdir() if path.suffix != ".lock"]


def test_only_faults_that_may_pass_are_tried_again(server):
    file = RemoteFile("a.mat", [server.url + path for path in ("/forbidden", "/wrong", "/cut", "/busy")], SUM)
    assert fetch(file).read_bytes() == BODY
    assert server.asked == ["/forbidden", "/wrong", *["/cut", "/busy"] * 3]


def test_tasks_that_start_together_fetch_once_and_clear_a_killed_download(server, data_dir):
    file = RemoteFile("a.mat", [server.url + "/slow"], SUM)
    (data_dir / ".a.mat.0123abcd.partial").write_bytes(BODY[:9])
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: fetch(file).read_bytes(), range(4))) == [BODY] * 4
    assert server.asked == ["/slow"] and kept(data_dir) == [file.path]


@pytest.mark.parametrize(
    ("path", "checksum", "cause"),
    [("/forbidden", SUM, "403"), ("/cut", None, "cut off"), ("/wrong", SUM, "checksum")],
)
def test_a_failed_download_leaves_nothing(path, checksum, cause, server, data_dir):
    with refused(f"{path}: .*{cause}.*by hand.*a.mat"):
        fetch(RemoteFile("a.mat", [server.url + path], checksum))
    assert not kept(data_dir)


def test_offline_asks_nothing_and_uses_a_file_put_by_hand(server, data_dir, monkeypatch, caplog):
    monkeypatch.setenv("MSRS_OFFLINE", "1")
    file = RemoteFile("a.mat", [server.url + "/good"], SUM)
    with refused("MSRS_OFFLINE"):
        fetch(file)
    file.path.write_bytes(b"another copy")
    assert fetch(file).read_bytes() == b"another copy" and "not the catalogued file" in caplog.text
    assert not server.asked


def test_readers_never_follow_an_address(server, tmp_path):
    url = f"{server.url}/a.tif"
    for name in (url, f"/vsicurl/{url}"):
        source = f"<SimpleSource><SourceFilename>{name}</SourceFilename></SimpleSource>"
        band = f'<VRTRasterBand dataType="Byte" band="1">{source}</VRTRasterBand>'
        (tmp_path / "a.vrt").write_text(f'<VRTDataset rasterXSize="2" rasterYSize="2">{band}</VRTDataset>')
        for path in (name, tmp_path / "a.vrt"):
            with refused("not a file on disk"):
                open_scene(str(path))
    linked = {
        "type": "FeatureCollection",
        "crs": {"properties": {"href": url}, "type": "link"},
        "features": [],
    }
    (tmp_path / "l.geojson").write_text(json.dumps(linked))
    with refused("as a link"):
        labelled(tif(tmp_path / "a.tif", cube(), **placed()), tmp_path / "l.geojson")
    assert not server.asked


@pytest.mark.parametrize(
    ("name", "image", "labels"),
    [
        ("pavia_university", "PaviaU.mat", "PaviaU_gt.mat"),
        ("pavia_centre", "Pavia.mat", "Pavia_gt.mat"),
        ("salinas", "Salinas_corrected.mat", "Salinas_gt.mat"),
        ("houston2013", "Houston.mat", "Houston_gt.mat"),
    ],
)
def test_all_missing_files_are_named_at_once(name, image, labels, data_dir):
    with refused(f"{data_dir / image}\n.*{data_dir / labels}\n"):
        labelled(name=name)


def test_given_files_replace_catalogued_ones(data_dir, tmp_path):
    scipy.io.savemat(data_dir / "PaviaU_gt.mat", {"paviaU_gt": stripes((0, 1, 9))})
    image = npy(tmp_path / "a.npy", cube())
    assert labelled(image, name="pavia_university")[1].classes.names == ("Asphalt", "Shadows")
    own = npy(tmp_path / "l.npy", stripes((0, 1, 9)))
    assert labelled(image, own, name="pavia_university")[1].classes.names == ("class 1", "class 9")
    with refused("Did you mean pavia_centre"):
        labelled(name="pavia_center")
    with refused("data.labels is not set"):
        labelled(image)


def test_pavia_centre_has_its_roads_at_6_and_its_roofs_at_8(data_dir, tmp_path):
    scipy.io.savemat(data_dir / "Pavia_gt.mat", {"pavia_gt": stripes((0, 3, 5, 6, 7, 8, 9))})
    classes = labelled(npy(tmp_path / "a.npy", cube()), name="pavia_centre")[1].classes
    assert classes.names == ("Meadows", "Bare soil", "Asphalt", "Bitumen", "Tiles", "Shadows")


def test_indian_pines_needs_no_download():
    scene, labels = labelled(name="indian_pines")
    counts = dict(zip(labels.classes.names, np.bincount(labels.index[labels.index >= 0]), strict=True))
    assert (scene.grid.shape, scene.image.bands, sum(counts.values())) == ((145, 145), 200, 10249)
    assert (counts["Alfalfa"], counts["Oats"], counts["Stone-Steel-Towers"]) == (46, 20, 93)
