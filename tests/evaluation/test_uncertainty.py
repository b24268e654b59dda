"""The interval for OA, and the paired test."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration
from msrs_jax.evaluation.interval import group_interval
from msrs_jax.evaluation.paired import holm, pair_tallies, paired_test


def ends(right, sizes, fail_whole=True):
    interval = group_interval(np.stack(np.broadcast_arrays(right, sizes), 1), fail_whole)
    return interval["low"], interval["high"]


def test_for_single_items_the_interval_is_jeffreys():
    assert ends(np.arange(200) < 150, 1) == pytest.approx(
        stats.beta(150.5, 50.5).ppf([0.025, 0.975]), abs=0.001
    )


@pytest.mark.parametrize("fail_whole", [False, True])
def test_more_pixels_in_the_same_polygons_do_not_narrow_the_interval(fail_whole):
    few, many = (ends(n * (np.arange(8) < 6), n, fail_whole) for n in (1, 500))
    assert many == pytest.approx(few) and many[1] - many[0] > 0.4
    assert ends([500] * 8, 500, fail_whole)[0] < 0.8 and ends([499] + [500] * 7, 500, fail_whole)[0] < 0.9
    low, high = ends([400], 500, fail_whole)
    assert low < 0.3 and high > 0.95


def test_for_tiles_the_interval_is_about_student_s():
    each = np.linspace(0.75, 0.94, 9)
    assert ends(each * 1e6, 1e6, False) == pytest.approx(
        stats.ttest_1samp(each, 0).confidence_interval(), abs=0.012
    )


@pytest.mark.parametrize("name", calibration.GROUNDS)
def test_the_interval_covers(name):
    covered, width = calibration.coverage(calibration.GROUNDS[name], 300)
    assert covered > 0.88
    assert width < {"9 dense tiles, 84%": 0.1, "random split of 40 regions, 99.5%": 0.025}.get(name, 0.7)


def tallies(gains, size=1000):
    """From the pixels that the one gains on the other, (seeds, groups)."""
    gains = np.array(gains)
    return np.stack([gains.clip(0), (-gains).clip(0), np.full_like(gains, size)], -1)


@pytest.mark.parametrize("shape", [(1, 5), (5, 1)])
def test_where_only_groups_or_only_seeds_vary_it_is_student_s_test(shape):
    gains = np.array([100, -40, 250, 170, 60])
    found = paired_test(tallies(np.broadcast_to(gains.reshape(shape), (5, 5))))
    expected = stats.ttest_1samp(gains / 1000, 0)
    assert [found[key] for key in ("p", "low", "high")] == pytest.approx(
        [expected.pvalue, *expected.confidence_interval()]
    )


def test_mcnemar_s_figure_is_that_of_one_seed_and_one_group_gives_no_other():
    one, other = np.arange(100) < 80, np.arange(100) >= 45  # 45 against 20
    counts = pair_tallies(one, other, np.zeros(100))[1]
    assert counts.tolist() == [[45, 20, 100]]
    for seeds in (1, 3):
        found = paired_test(np.stack([counts] * seeds))
        assert found["mcnemar_p"] == pytest.approx(stats.chi2.sf(25**2 / 65, 1)) and "p" not in found


def test_equal_maps_have_a_p_of_one_and_an_interval_of_some_width():
    found = paired_test(tallies(np.zeros((3, 4), int)))
    assert found["p"] == 1 and found["low"] < 0 < found["high"]


def test_holm():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6]) and holm([]) == []


@pytest.mark.parametrize(
    "name", ["40 polygons, 3 seeds", "runs that vary by 5 points", "each seed tests 18 of 60 polygons"]
)
def test_equal_classifiers_differ_one_time_in_twenty_though_mcnemar_finds_far_more(name):
    ours, mcnemar = calibration.rejections(calibration.PAIRS[name], 250)
    assert 0.015 < ours < 0.1 and mcnemar > 0.25
