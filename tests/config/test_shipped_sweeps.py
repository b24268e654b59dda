"""The papers' studies in configs/sweeps/, and the short runs of them in benchmarks/studies.py."""

import dataclasses
from pathlib import Path

import pytest
from flax import nnx

from benchmarks import studies
from msrs_jax.config import load_config
from msrs_jax.config.loading import shipped_configs
from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.sweeps.axes import axes_of, shipped_sweeps
from msrs_jax.sweeps.grid import combinations
from tests.networks import noise, task_of
from tests.tiny import LONG

PAPERS = {
    "sms_aacf": "sms_aacf_pu",
    "agcnet": "agcnet_paper",
    "scca_net": "scca_net_paper",
    "feedback_fcn": "feedback_fcn_paper",
    "msa_net": "msa_net_ucm",
}


def grid_of(sweep):
    [config] = [config for network, config in PAPERS.items() if sweep.startswith(network)]
    return combinations(
        config, {} if load_config(config).data.name else {"data.image": "x"}, axes_of([sweep])
    )


@pytest.mark.parametrize("sweep", shipped_sweeps())
def test_every_variant_differs_and_builds(sweep):
    configs = [each.config for each in grid_of(sweep)]
    assert len({(config.model, config.split) for config in configs}) == len(configs) > 1
    for options in {config.model for config in configs}:
        if options.network == "msa_net":
            options = dataclasses.replace(options, weights=None, width=8, image_size=64)
        task = task_of(options, bands=20 if options.task == "cube" else 3)
        network = task.plain_network(NumpyRngs(0))
        if LONG:
            logits = nnx.eval_shape(lambda net, inputs: net(*inputs), network, noise(task))
            assert (logits.shape[0], logits.shape[-1]) == (3, 4)


@pytest.mark.parametrize("sweep", shipped_sweeps())
def test_a_papers_figures_are_for_data_that_a_config_names(sweep):
    named = {load_config(name).data.name for name in shipped_configs() if name.startswith(("sms", "msa"))}
    assert {data for variant in axes_of([sweep])[0].sweep.variants for data in variant.paper} <= named


@pytest.mark.parametrize(
    ("sweep", "label", "oa"),
    [("msa_net_ablation", "MS + PA", 0.9783), ("sms_aacf_ablation", "no HFSE", 0.9831)],
)
def test_a_variant_carries_its_papers_figure(sweep, label, oa):
    assert {each.label: each.paper for each in grid_of(sweep)}[label]["oa"] == pytest.approx(oa)


@pytest.mark.parametrize("study", studies.STUDIES)
def test_the_short_studies_compare_bare_networks(study):
    for each in combinations(studies.config_of(study, [Path("data")]), {}, axes_of([study])):
        assert not (each.config.refine.head or each.config.refine.smoothing or each.config.train.refit)


def test_a_studys_table():
    whole = {"oa": 0.95, "std": {"oa": 0.002}, "parameters": 1200, "paper": {"oa": 0.9896}}
    part = {"oa": 0.94, "std": {"oa": 0.01}, "parameters": 900, "paper": {}}
    pair = {"one": "part", "other": "whole", "difference": -0.01, "low": -0.03, "high": 0.01}
    pairs = [pair, pair | {"one": "whole", "other": "rival"}]
    comparison = {"columns": {"whole": whole, "part": part, "rival": part}, "differences": pairs}
    assert studies.table(["whole", "part"], comparison).splitlines()[2:] == [
        "| whole | 1,200 | 95.0 ± 0.2 |  |  | 98.96 |",
        "| part | 900 | 94.0 ± 1.0 | -1.0 | -3.0 to +1.0 |  |",
    ]
