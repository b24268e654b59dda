"""What every network has in common: how it is called."""

from collections.abc import Collection
from typing import ClassVar

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike

Maps = dict[str, jax.Array]  # attention maps by name, each (batch, rows, cols) or (batch, channels)


class Network(nnx.Module):
    """A classifier of images (batch, rows, cols, channels). It starts in training mode, as Flax's layers do.

    Weights and logits are float32. The layers between compute in the input's type, so casting the input to
    bfloat16 gives mixed precision.
    """

    captions: ClassVar[dict[str, str]] = {}  # what each attention map shows

    def forward(self, *images: jax.Array) -> tuple[jax.Array, Maps]:
        """The network itself, on inputs with one batch axis."""
        raise NotImplementedError

    def __call__(self, *images: ArrayLike) -> jax.Array:
        """The logits. The inputs may have any number of batch axes, or none."""
        return self.with_attention(*images)[0]

    def with_attention(self, *images: ArrayLike) -> tuple[jax.Array, Maps]:
        """The logits and the attention maps."""
        arrays = [jnp.asarray(image) for image in images]
        arrays = [x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32) for x in arrays]
        if len(batch := arrays[0].shape[:-3]) == 1:
            return self.forward(*arrays)
        outputs = self.forward(*(x.reshape(-1, *x.shape[-3:]) for x in arrays))
        return jax.tree.map(lambda y: y.reshape(*batch, *y.shape[1:]), outputs)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    """Checks a constructor's argument."""
    if value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}.")
