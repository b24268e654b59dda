"""SMS-AACF with 16 pairs of patch sizes, as in the paper's Figure 11.

msrs train --config sms_aacf_pu --sweep sms_aacf_patches --config.runs=10

The figure is a chart, so only each scene's best pair has the paper's OA.
"""

from msrs_jax.sweeps import Sweep, Variant

BEST = {
    (21, 11): {"pavia_university": {"oa": 98.63}, "salinas": {"oa": 99.57}},
    (17, 11): {"pavia_centre": {"oa": 99.55}},
    (19, 9): {"houston2013": {"oa": 97.94}},
}


def get_sweep() -> Sweep:
    return Sweep(
        [
            Variant(
                f"{large} and {small}",
                {"model.large_patch": large, "model.small_patch": small},
                paper=BEST.get((large, small), {}),
            )
            for large in (15, 17, 19, 21)
            for small in (7, 9, 11, 13)
        ],
        source="Tables 5 to 8",
    )
