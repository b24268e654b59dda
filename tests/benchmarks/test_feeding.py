from benchmarks import feeding
from msrs_jax.run.kinds import load_problem
from tests import tiny


def test_resident_samples_cost_a_few_dispatches_and_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(feeding.feeds, "MOST_STEPS", 10)
    config = tiny.config("agcnet", tmp_path / "data", checkpoint_every=40, validate_every=40, augment=False)
    problem = load_problem(config)
    resident, streamed = (
        feeding.measure(problem, config, x, 40, tmp_path / x) for x in ("resident", "streamed")
    )
    assert resident["dispatches_per_step"] < 0.5 and resident["host_ms_per_step"] > 0
    assert resident["bytes_per_step"] < 200 < 8 * 16 * 16 * 4 * 2 < streamed["bytes_per_step"]
