"""300 to 700 pixels a class, of which 30% validate, as in Figures 11 and 12 of the FCN's paper.

Add --sweep feedback_fcn_training_size to the command of feedback_fcn_paper. The paper crosses it with
feedback_fcn_size.
"""

from msrs_jax.sweeps import Sweep, Variant


def get_sweep() -> Sweep:
    counts = (300, 400, 500, 600, 700)
    return Sweep([Variant(n, {"split.train": n * 7 // 10, "split.val": n * 3 // 10}) for n in counts])
