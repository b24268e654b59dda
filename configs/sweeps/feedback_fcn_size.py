"""The FCN with 1 to 3 modules of 14 to 30 channels, as in the paper's Tables 3 to 6.

Add --sweep feedback_fcn_size to the command of feedback_fcn_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    return Sweep(
        [
            Variant(f"{modules} of width {width}", {"model.modules": modules, "model.width": width})
            for modules in (3, 2, 1)
            for width in (30, 26, 22, 18, 14)
        ]
    )
