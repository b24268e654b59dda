"""The choice between one scene, many scenes and chips, for training."""

from msrs_jax.config.schema import Config
from msrs_jax.run.local_copies import with_local_inputs
from msrs_jax.run.problem import Problem
from msrs_jax.sharing import Kept

# Each kind is imported when it is needed, since its libraries take a second to load.


def load_problem(config: Config, kept: Kept | None = None) -> Problem:
    """Reads and splits the data, fits the preprocessing and prepares any records.

    `kept` holds what other runs have read and fitted. They load one at a time.
    """
    kept = kept or Kept()
    with kept.lock:
        config = with_local_inputs(config, kept)
        if config.model.task == "chips":
            from msrs_jax.run.labelled_chips import load_chips

            return load_chips(config, kept=kept)
        from msrs_jax.run.labelled_scenes import load_scenes

        return load_scenes(config, kept)
