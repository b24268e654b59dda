"""Two joined processes with a folder each. Run as a program, this file is one of them."""

import json
import logging
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.tiny import ROOT

ARRAYS = {"a": np.arange(6, dtype=np.float32).reshape(2, 3), "zeros": np.zeros(3), "count": np.array(7)}
# The checkpoint that each host has, or None for no folder.
STATES = {"new": (None, None), "second": (None, 5), "further": (5, 10), "same": (5, 5), "other": (5, 1)}


def host(index, address):
    import jax

    from msrs_jax.config import load_config
    from msrs_jax.errors import UserError
    from msrs_jax.parallel import hosts
    from msrs_jax.parallel.mesh import SPLIT, Devices, current_devices
    from msrs_jax.run.folder import RunFolder
    from msrs_jax.run.leader import led_by_model, led_by_run
    from msrs_jax.training import orbax_folder

    logging.basicConfig(format="%(message)s")
    cluster = {"coordinator_address": address, "coordinator_bind_address": address, "num_processes": 2}
    hosts.join(cluster | {"process_id": index, "cluster_detection_method": "deactivate"})
    config, devices, seen = load_config("sms_aacf_ip"), Devices(), {}
    for name, steps in STATES.items():
        folder = RunFolder(Path(name))
        if steps[index]:
            (folder.path / "checkpoints" / str(steps[index])).mkdir(parents=True)
            stored = load_config("sms_aacf_ip", {"seed": 9}) if (name, index) == ("other", 1) else config
            folder.begin(stored, {}, 20, [])
        try:
            led = led_by_run(devices, folder, config)
            seen[name] = led.read_on_leader(lambda: (index, {}))[0]
            assert hosts.speaks() == led.is_leader == (seen[name] == index)
        except UserError as error:
            seen[name] = str(error)

    if index == 1:  # the other takes no part, so any exchange would hang
        own = Devices(jax.local_devices()[1:])
        with own.in_use():
            assert current_devices() is own and own.summary() == "1 × cpu on 1 host"
            assert (
                jax.numpy.zeros(1).devices() == own.shard(np.ones(2), SPLIT).devices() == {*own.mesh.devices}
            )
            own.on_leader(lambda: orbax_folder.save(Path("trained/model"), ARRAYS, {}))
    led = led_by_model(devices, "trained")
    _, arrays = led.read_on_leader(lambda: (None, orbax_folder.load(Path("trained/model"))[0]))
    seen["model"] = {name: x.tolist() for name, x in arrays.items()}
    Path("seen.json").write_text(json.dumps(seen))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """What both hosts saw, what each logged, and their folders."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders = [tmp_path_factory.mktemp("host") for _ in range(2)]
    env = os.environ | {"PYTHONPATH": str(ROOT), "JAX_NUM_CPU_DEVICES": "2"}
    processes = [
        subprocess.Popen(
            [sys.executable, __file__, str(i), address], cwd=x, env=env, stderr=subprocess.PIPE, text=True
        )
        for i, x in enumerate(folders)
    ]
    try:
        logs = [process.communicate(timeout=300)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], logs
    first, second = (json.loads((folder / "seen.json").read_text()) for folder in folders)
    assert first == second
    return first, logs, folders


def test_the_host_that_has_come_furthest_leads_and_says_so(pair):
    (seen, logs, _), name = pair, socket.gethostname()
    assert [seen[state] for state in ("new", "second", "further", "same")] == [0, 1, 1, 0]
    assert f"{name} (host 0) will keep new." in logs[0] and f"{name} (host 1) has second." in logs[1]
    assert f"at step 10. Earlier copies stay as they are: {name} (host 0) at step 5." in logs[1]
    assert "Earlier" not in logs[0]


def test_another_run_of_that_name_is_refused_on_any_host(pair):
    assert pair[0]["other"].startswith(f"On {socket.gethostname()}: other holds another run: seed was 9")


def test_a_model_that_the_second_host_saved_alone_reaches_both_and_is_orbax_s(pair):
    import orbax.checkpoint as ocp

    assert pair[0]["model"] == {name: x.tolist() for name, x in ARRAYS.items()}
    np.testing.assert_equal(ocp.PyTreeCheckpointer().restore(pair[2][1] / "trained/model/arrays"), ARRAYS)


if __name__ == "__main__":
    host(int(sys.argv[1]), sys.argv[2])
