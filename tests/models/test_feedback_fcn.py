import numpy as np
import pytest

from msrs_jax.config import FeedbackFcnOptions
from msrs_jax.errors import UserError
from msrs_jax.models import feedback_fcn
from tests.models.checks import (
    assert_portable,
    quick_compilation,  # noqa: F401
)
from tests.parity import assert_parity

pytestmark = pytest.mark.usefixtures("quick_compilation")


def inputs(size):
    """Pixels on all four grids, in corners, and on the last line of a grid that is one short."""
    last = size - 1
    position = np.array(
        [[0, 0], [last, last], [last - 1, last - 1], [1, last], [size // 2, 4], [4, 5]], np.int32
    )
    image = np.random.default_rng(1).normal(size=(len(position), size, size, 3)).astype(np.float32)
    return {"image": image, "position": position}


def test_one_grid_gives_the_loss_and_gradients_of_the_plain_twin():
    assert_parity(FeedbackFcnOptions(width=8), inputs(35), bands=3)


@pytest.mark.parametrize(
    ("size", "switches"),
    [
        (19, {"feedback": False}),  # the last mask then reaches further than its trunk
        (9, {"mask": False, "modules": 1}),
        (10, {"internal_classifiers": False, "modules": 2}),
        (9, {"dilation": 1, "modules": 2}),
    ],
    ids=str,
)
def test_ablations_equal_the_twins(size, switches):
    assert_parity(FeedbackFcnOptions(width=8, **switches), inputs(size), bands=3, gradients=False)


def test_bfloat16_and_a_symbolic_batch():
    options = FeedbackFcnOptions(width=4, modules=2, feedback=False)
    network = feedback_fcn.build(options, bands=3, classes=5, ratio=1, rng=np.random.default_rng(0))
    assert_portable(network, inputs(9), classes=5)


@pytest.mark.parametrize(
    "mistake", [{"modules": 4}, {"width": 0}, {"margin": 18, "context": "patch"}], ids=str
)
def test_sizes_that_cannot_work_are_refused(mistake):
    with pytest.raises(UserError, match=f"model.{next(iter(mistake))}"):
        FeedbackFcnOptions(**mistake).check()
