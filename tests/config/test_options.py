import re

import pytest
from flax import nnx

from msrs_jax.config import AgcNetOptions, FeedbackFcnOptions, SccaNetOptions, SmsAacfOptions
from msrs_jax.errors import UserError
from tests.networks import task_of, tiny_sms_aacf


@pytest.mark.parametrize(
    ("options", "mistake"),
    [
        (AgcNetOptions, {"patch": 12}),
        (FeedbackFcnOptions, {"modules": 4}),
        (FeedbackFcnOptions, {"width": 0}),
        (FeedbackFcnOptions, {"margin": 18, "context": "patch"}),
        (SccaNetOptions, {"patch": 18}),
        (SccaNetOptions, {"gca_kernel": 4}),
        (tiny_sms_aacf, {"components": 6}),
        (tiny_sms_aacf, {"large_patch": 12}),
        (tiny_sms_aacf, {"large_patch": 53}),
        (tiny_sms_aacf, {"small_patch": 5}),
        (tiny_sms_aacf, {"small_patch": 11}),
        (tiny_sms_aacf, {"dropout": 1.0}),
    ],
)
def test_impossible_options_name_their_key(options, mistake):
    with pytest.raises(UserError, match=re.escape(f"model.{next(iter(mistake))} is")):
        options(**mistake).check()


def test_a_ratio_that_cannot_work_is_refused():
    with pytest.raises(UserError, match="2 or 4 times"):
        task_of(AgcNetOptions(), ratio=3).plain_network(nnx.Rngs(0))


def test_an_unused_scale_is_not_checked_or_read():
    options = SmsAacfOptions(scales="large", large_patch=9)
    options.check()
    assert (options.patches, SmsAacfOptions(scales="small").patch) == ({"large": 9}, 11)
