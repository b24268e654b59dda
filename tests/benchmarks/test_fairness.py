import subprocess
import sys

import pytest

from benchmarks import accuracy
from msrs_jax.config import load_config
from msrs_jax.run.folder import RunFolder
from tests.tiny import ROOT


def test_accuracy_reuses_only_a_run_of_the_very_same_config(tmp_path):
    words, folder = accuracy.command("indian_pines_blocks", [tmp_path], tmp_path), RunFolder(tmp_path / "run")
    keys = accuracy.EXPERIMENTS["indian_pines_blocks"][1]
    folder.begin(load_config("sms_aacf_ip", keys), {}, 1, [])
    accuracy.check_reusable(words, folder.path)
    folder.begin(load_config("sms_aacf_ip", keys | {"train.learning_rate": 0.5}), {}, 1, [])
    with pytest.raises(SystemExit, match=r"another config \(train.learning_rate\)"):
        accuracy.check_reusable(words, folder.path)


def test_openvino_is_loaded_without_its_telemetry():
    """A stand-in takes the telemetry package's place, so that nothing is sent even if this fails."""
    script = """
import importlib.util, sys, unittest.mock
spy = unittest.mock.MagicMock()
sys.modules.update({"openvino_telemetry": spy, "openvino_telemetry.backend": spy})
from benchmarks.runtime_side import without_telemetry
without_telemetry()
if importlib.util.find_spec("openvino"):
    import openvino
    print("openvino.tools.ovc.telemetry_stub" in sys.modules and not spy.mock_calls)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    if not done.stdout:
        pytest.skip("needs OpenVINO")
    assert done.stdout.strip() == "True"
