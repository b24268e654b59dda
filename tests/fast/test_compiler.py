import jax

from msrs_jax.fast.compiler import step_options
from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.models.layers import Dense
from tests.networks import task_of, tiny_sms_aacf


def test_only_sms_aacf_on_a_tpu_gets_less_scratch_and_the_user_s_limit_comes_first(monkeypatch):
    network = task_of(tiny_sms_aacf()).build()
    monkeypatch.delenv("LIBTPU_INIT_ARGS", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert step_options(network) is None
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert step_options(network) == {"xla_tpu_scoped_vmem_limit_kib": 6144}
    assert step_options(Dense(1, 1, rngs=NumpyRngs(0))) is None
    monkeypatch.setenv("LIBTPU_INIT_ARGS", "--xla_tpu_scoped_vmem_limit_kib=16384")
    assert step_options(network) is None
