"""SMS-AACF without each of its parts, as in the paper's Figures 12 to 15.

msrs train --config sms_aacf_pu --sweep sms_aacf_ablation --config.runs=10

The figures are charts. A variant's OA here is that of Tables 5 to 8, less the gain that the text gives.
"""

from msrs_jax.sweeps import Sweep, Variant

WHOLE = {"pavia_university": 98.63, "pavia_centre": 99.55, "salinas": 99.57, "houston2013": 97.94}


def less(*gains: float) -> dict[str, dict[str, float]]:
    return {name: {"oa": round(oa - gain, 2)} for (name, oa), gain in zip(WHOLE.items(), gains, strict=True)}


def get_sweep() -> Sweep:
    # The configs for a CPU have no subpixel branches, so every variant sets them.
    whole = {"model.scales": "both", "model.subpixel": "both", "model.fusion": "aacf", "model.hfse": True}
    return Sweep(
        [
            Variant("whole", whole, paper=less(0, 0, 0, 0)),
            Variant("small patch only", whole | {"model.scales": "small"}),
            Variant("large patch only", whole | {"model.scales": "large"}),
            Variant("no subpixels", whole | {"model.subpixel": "none"}, paper=less(0.77, 0.17, 0.43, 0.92)),
            Variant("small subpixels only", whole | {"model.subpixel": "small"}),
            Variant("large subpixels only", whole | {"model.subpixel": "large"}),
            Variant("downsample", whole | {"model.fusion": "downsample"}, paper=less(0.77, 0.24, 0.62, 3.49)),
            Variant("upsample", whole | {"model.fusion": "upsample"}, paper=less(0.59, 0.15, 0.26, 1.12)),
            Variant("no HFSE", whole | {"model.hfse": False}, paper=less(0.32, 1.78, 1.21, 1.06)),
        ],
        source="Tables 5 to 8, less the gains in Section 3.4",
    )
