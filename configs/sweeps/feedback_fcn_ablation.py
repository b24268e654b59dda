"""The FCN without each of its parts, as in the paper's Tables 7 and 8.

Add --sweep feedback_fcn_ablation to the command of feedback_fcn_paper.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    return Sweep(
        [
            Variant("whole", {}),
            Variant("no internal classifiers", {"model.internal_classifiers": False}),
            Variant("no feedback", {"model.feedback": False}),
            Variant("no mask", {"model.mask": False}),
            Variant("no feedback or mask", {"model.feedback": False, "model.mask": False}),
        ]
    )
