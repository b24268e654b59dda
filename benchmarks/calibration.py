"""By simulation: how often equal classifiers are called different, and how often OA's interval covers.

python -m benchmarks.calibration [--trials N]
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from msrs_jax.evaluation.interval import group_interval
from msrs_jax.evaluation.paired import pair_tallies, paired_test

_BITS, _CELL = 4, 16  # the ground has 16 x 16 cells of 16 pixels


class Pair(NamedTuple):
    """Deviations are on the probit scale, where a pixel's own noise has 1."""

    groups: int = 40
    seeds: int = 3
    accuracy: float = 0.85
    unequal: float = 1.0  # the deviation of the logarithm of a group's size
    ground: float = 0.3  # of a classifier's liking for a place, in all its runs
    patches: float = 0.3  # of one run's
    run: float = 0.05  # of a run as a whole
    tested: float = 1.0  # the share of the groups that each seed tests
    advantage: float = 0.0


PAIRS = {
    "40 polygons, 3 seeds": Pair(),
    "10 seeds": Pair(seeds=10),
    "1 seed, with no luck of its own": Pair(seeds=1, run=0),
    "runs that vary by 5 points": Pair(run=0.3),
    "each seed tests 18 of 60 polygons": Pair(groups=60, tested=0.3),
    "8 polygons": Pair(groups=8),
    "200 polygons": Pair(groups=200),
    "very unequal polygons": Pair(unequal=2),
    "OA of 99%": Pair(accuracy=0.99),
    "9 tiles": Pair(groups=9, unequal=0),
    "400 chips": Pair(groups=400),
    "unequal: one is 3 points better": Pair(advantage=0.03),
    "unequal: one is 6 points better": Pair(advantage=0.06),
}


class Ground(NamedTuple):
    groups: int
    accuracy: float
    clustering: float  # the correlation of two pixels' errors in one group
    unequal: float = 0.8
    size: float = 200
    lost: float = 0  # the share of groups that are wholly wrong besides
    fail_whole: bool = True


GROUNDS = {
    "8 polygons, 60%": Ground(8, 0.6, 0.5),
    "8 polygons, 90%": Ground(8, 0.9, 0.5),
    "9 polygons, 99.5%, mostly without an error": Ground(9, 0.995, 0.8),
    "40 polygons, 90%, scattered errors": Ground(40, 0.9, 0.01),
    "40 polygons, 97%, with 2% wholly wrong": Ground(40, 0.99, 0.02, lost=0.02),
    "40 very unequal polygons, 60%": Ground(40, 0.6, 0.5, 1.5),
    "40 very unequal polygons, 90%, right or wrong as one": Ground(40, 0.9, 0.8, 1.5),
    "200 polygons, 90%": Ground(200, 0.9, 0.2),
    "random split of 40 regions, 90%": Ground(40, 0.9, 0.05, fail_whole=False),
    "random split of 40 regions, 99.5%": Ground(40, 0.995, 0.05, fail_whole=False),
    "9 dense tiles, 84%": Ground(9, 0.84, 0.025, 0.2, 5e5, fail_whole=False),
    "3 dense tiles, 84%": Ground(3, 0.84, 0.025, 0.2, 5e5, fail_whole=False),
    "9 dense tiles, 82%, with 2% wholly wrong": Ground(9, 0.84, 0.025, 0.2, 5e5, 0.02, False),
    "420 chips, 98.6%": Ground(420, 0.986, 0.5, 0, 1),
}


def _curve() -> np.ndarray:
    """The cells in Z order, any stretch of which is a compact piece of ground."""
    at = np.arange(4**_BITS)
    row, col = (sum((at >> 2 * bit + odd & 1) << bit for bit in range(_BITS)) for odd in (0, 1))
    return np.asarray(row * 2**_BITS + col)


def pairs(case: Pair, trials: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Tallies of two classifiers, whose errors cluster by group and in patches that cross groups' borders."""
    curve, pixels = _curve(), 4**_BITS * _CELL

    def field(groups: np.ndarray, *shape: int) -> np.ndarray:
        by_group = rng.normal(size=(*shape, case.groups))[..., groups]
        if case.groups >= len(curve):  # chips have no neighbours
            return by_group
        white = rng.normal(size=(*shape, 2**_BITS, 2**_BITS))
        smooth = 2 * ndimage.uniform_filter(white, 2, mode="wrap", axes=(-2, -1)).reshape(*shape, -1)
        return np.asarray(0.87 * by_group + 0.5 * smooth[..., curve[np.arange(len(groups)) // _CELL]])

    spread = np.sqrt(1 + 0.7**2 + case.ground**2 + case.patches**2 + case.run**2)
    means = spread * special.ndtri([case.accuracy + case.advantage, case.accuracy])[:, None, None]
    for _ in range(trials):
        sizes = rng.lognormal(0, case.unequal, case.groups)
        sizes = 1 + (sizes / sizes.sum() * (pixels - case.groups) * (case.groups < len(curve))).astype(int)
        groups = np.arange(case.groups).repeat(sizes)
        ease = means + 0.7 * field(groups) + case.ground * field(groups, 2, 1)
        ease = (
            ease + case.patches * field(groups, 2, case.seeds) + rng.normal(0, case.run, (2, case.seeds, 1))
        )
        hits = ease > rng.standard_normal(ease.shape, np.float32)
        tallies = np.stack([pair_tallies(one, other, groups)[1] for one, other in hits.swapaxes(0, 1)])
        tallies *= rng.random((case.seeds, case.groups, 1)).argsort(1) < case.tested * case.groups
        yield tallies[:, tallies.any((0, 2))]


def rejections(case: Pair, trials: int) -> tuple[float, float]:
    """The share of trials with p under 0.05, for the paired test and for McNemar's."""
    tests = [paired_test(tallies) for tallies in pairs(case, trials, np.random.default_rng(0))]
    ours, mcnemar = np.mean([[test[key] < 0.05 for key in ("p", "mcnemar_p")] for test in tests], 0)
    return ours, mcnemar


def coverage(case: Ground, trials: int, interval: Callable[..., Any] = group_interval) -> tuple[float, float]:
    """The share of intervals that hold the accuracy of all such ground, and their median width."""
    rng, shape, weight = np.random.default_rng(0), (trials, case.groups), 1 / case.clustering - 1
    sizes = np.ceil(case.size * rng.lognormal(-(case.unequal**2) / 2, case.unequal, shape)).astype(int)
    each = rng.beta(case.accuracy * weight, (1 - case.accuracy) * weight, shape) * (
        rng.random(shape) > case.lost
    )
    found = [
        interval(tallies, case.fail_whole) for tallies in np.stack([rng.binomial(sizes, each), sizes], -1)
    ]
    (low, high), truth = np.array([[x["low"], x["high"]] for x in found]).T, case.accuracy * (1 - case.lost)
    return float(np.mean((low <= truth) & (truth <= high))), float(np.median(high - low))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    trials = parser.parse_args().trials
    print("| case | p < 0.05 | McNemar's p < 0.05 |\n|---|---|---|")
    for name, pair in PAIRS.items():
        print("| {} | {:.1%} | {:.0%} |".format(name, *rejections(pair, trials)), flush=True)
    print("\n| test set, true OA | covered | median width, in points |\n|---|---|---|")
    for name, ground in GROUNDS.items():
        covered, width = coverage(ground, trials)
        print(f"| {name} | {covered:.1%} | {100 * width:.1f} |")


if __name__ == "__main__":
    main()
