"""MSA-Network with the mean over positions taken before the 1x1 layers of CA and PA, which are linear."""

import jax
import jax.numpy as jnp

from msrs_jax.models.msa_net import MsaNet
from msrs_jax.models.network import Maps


def _mean(x: jax.Array) -> jax.Array:
    return x.mean((1, 2), keepdims=True)


class FastMsaNet(MsaNet):
    def attend(self, x: jax.Array) -> list[tuple[jax.Array, Maps]]:
        if self.fusion == "nonlinear":
            return super().attend(x)
        branches = []
        if self.channel is not None:
            branches.append(self.channel.weigh([_mean(pool(x)) for pool in self.channel.pools]))
        if self.position is not None:
            masks = self.position.masks(x)
            means = [_mean(x * mask[..., None]) for mask in masks.values()]
            branches.append((self.position.join(jnp.concatenate(means, -1)), masks))
        return branches
