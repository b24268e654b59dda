"""Fetches a config's data and writes its ArrayRecord shards ahead of time, as `train` would."""

import argparse

from msrs_jax import cli, runtime
from msrs_jax.config import Config, load_config, override


def prepare(config: Config) -> list[dict[str, int]]:
    """Readies the data of each run, and returns its "train" and "validation" sample counts.

    Records go under $MSRS_DATA_DIR. Networks that cut their patches from the scene need none, and for them
    this fetches and checks the files.
    """
    config = override(config, {})
    config.check()

    from msrs_jax.run.arrays import arrays_as_files
    from msrs_jax.run.experiment import repeats
    from msrs_jax.run.kinds import load_problem
    from msrs_jax.run.own_code import training_probes

    counts = []
    for repeat in repeats(config):
        with arrays_as_files(repeat) as readable:
            problem = load_problem(readable)
            if config.train.refit:
                problem.all_labels()
        training_probes(problem.task, config.train)  # which finds any mistake in the user's code
        counts.append({"train": len(problem.train.labels), "validation": len(problem.validation.labels)})
    return counts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_config_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    runtime.cpu_only()
    for counts in prepare(load_config(arguments.config, arguments.overrides)):
        print(f"Ready: {counts['train']:,} training and {counts['validation']:,} validation samples.")


if __name__ == "__main__":
    cli.run_command("prepare")
