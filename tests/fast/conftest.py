import pytest

from msrs_jax.fast.cpu import build, native


@pytest.fixture
def kernels(monkeypatch):
    """The kernels are loaded. A machine with no compiler skips; a compiler that fails is a failure."""
    monkeypatch.delenv("MSRS_CONV", raising=False)
    if not build.find_compiler():
        pytest.skip("needs a C++ compiler")
    assert native.enabled()
