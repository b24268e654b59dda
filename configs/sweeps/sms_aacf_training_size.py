"""SMS-AACF with 1% to 15% of the labels, as in the paper's Figure 10.

msrs train --config sms_aacf_pu --sweep sms_aacf_training_size --config.runs=10

The figure is a chart, so only each scene's usual share has the paper's OA.
"""

from msrs_jax.sweeps import Sweep, Variant

USUAL = {
    0.01: {"pavia_university": {"oa": 98.63}, "pavia_centre": {"oa": 99.55}, "salinas": {"oa": 99.57}},
    0.03: {"houston2013": {"oa": 97.94}},
}


def get_sweep() -> Sweep:
    shares = (0.01, 0.03, 0.05, 0.08, 0.1, 0.15)
    variants = [Variant(share, {"split.train": share}, paper=USUAL.get(share, {})) for share in shares]
    return Sweep(variants, source="Tables 5 to 8")
