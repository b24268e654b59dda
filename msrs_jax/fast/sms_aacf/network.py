"""SMS-AACF after MSFL, on lazy maps, so that no fused map is ever written out.

Wherever a linear layer feeds an average, the average is taken first.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax.fast.sms_aacf import planar
from msrs_jax.fast.sms_aacf.branches import Branches
from msrs_jax.fast.sms_aacf.lazy_maps import LazyMap, StoredMap, flat, square
from msrs_jax.fast.sms_aacf.narrow import NarrowConv, narrow_conv
from msrs_jax.fast.sms_aacf.reference import cell_weights
from msrs_jax.models.layers import BatchNorm, Dense, across_devices
from msrs_jax.models.network import Maps
from msrs_jax.models.sms_aacf import Aacf, Hfse, SmsAacf

Filters = Sequence[NarrowConv] | Branches


def suits(network: SmsAacf, _: jax.Array) -> bool:
    """With many cells or wide branches, the sums are no smaller than the maps that they stand for."""
    narrow = getattr(network.hfse, "narrow", None)
    return network.grid <= 6 and (not isinstance(narrow, Dense) or narrow.kernel.shape[1] <= 24)


def forward(network: SmsAacf, image: jax.Array) -> tuple[jax.Array, Maps]:
    kind = StoredMap if jax.default_backend() == "cpu" else planar.PlanarMap
    scales = {name: [kind(x) for x in features] for name, features in network.features(image).items()}
    cells, maps = fuse(network, scales)
    return network.classify(cells.reshape(*cells.shape[:2], network.grid, network.grid, cells.shape[3])), maps


def fuse(
    network: SmsAacf, scales: Mapping[str, Sequence[LazyMap]], filters: Filters | None = None
) -> tuple[jax.Array, Maps]:
    """AACF and HFSE, from MSFL's maps to the cells' means (batch, depth, cells, channels)."""
    maps: Maps = {}

    def join(name: str, features: Sequence[LazyMap]) -> LazyMap:
        if len(features) == 1:
            return features[0]
        first, second = (x.resized(network.common_side([x.side for x in features])) for x in features)
        if network.fusion != "aacf":
            return first + second
        fused, maps[f"spatial_{name}"], maps[f"spectral_{name}"] = _aacf(network.aacf[name], first, second)
        return fused

    fused = join("both", [join(name, features) for name, features in scales.items()])
    along = cell_weights(fused.side, network.grid)
    if network.hfse is None:
        return fused.average(along), maps
    if isinstance(filters, Branches):
        return _hfse_in_kernels(network.hfse, fused, along, filters), maps
    if fused.on_accelerator:
        cells, maps["hfse"] = planar.hfse(network.hfse, fused, along)
    else:
        cells, maps["hfse"] = _hfse(network.hfse, fused, along, filters)
    return cells, maps


def _aacf(aacf: Aacf, first: LazyMap, second: LazyMap) -> tuple[LazyMap, jax.Array, jax.Array]:
    # The spatial gate is the same in every channel, so M's 1x1 layer can take the spectral gate alone.
    spectrum = jnp.concatenate([first.mean_over_space(), second.mean_over_space()], -1)
    plane = (first.mean_over_features() + second.mean_over_features()) / 2
    spectral, spatial = aacf.gates(spectrum, square(plane))
    return (first + second).gated(flat(spatial), aacf.compress(spectral)), spatial, spectral.mean(1)


def hfse_filters(hfse: Hfse, side: int, depth: int) -> list[NarrowConv]:
    """The convolutions of B3, B4 and B5, prepared for maps of one size."""
    return [narrow_conv(conv.kernel[...], side, depth) for conv in hfse.convs]


def _hfse(
    hfse: Hfse, x: LazyMap, along: np.ndarray, filters: Sequence[NarrowConv] | None
) -> tuple[jax.Array, jax.Array]:
    cells, width = x.average(along), hfse.channel.kernel.shape[1]
    kernels = jnp.concatenate([hfse.channel.kernel[...], hfse.narrow.kernel[...]], 1).T.astype(x.dtype)
    if not hfse.channel_norm.uses_batch:
        narrow = square(x.project(kernels[None, None, width:]))
        channel = hfse.channel_norm(hfse.channel(cells.mean(2)))
    else:  # B2's batch variance is that of every position, so its 1x1 layer has to come first
        wide, narrow = jnp.split(square(x.project(kernels[None, None])), [width], 2)
        channel = normalised_mean(hfse.channel_norm, wide)

    assert hfse.narrow.bias is not None
    narrow += hfse.narrow.bias[...].astype(x.dtype)[:, None, None]
    filters = filters or hfse_filters(hfse, x.side, cells.shape[1])
    supplements = [  # each (rows, cols, depth, channels, batch)
        jax.nn.sigmoid(norm(conv(part).swapaxes(3, 4)).swapaxes(3, 4))
        for part, conv, norm in zip(jnp.split(narrow, len(filters), 2), filters, hfse.norms, strict=True)
    ]
    grid = jnp.asarray(np.einsum("ar,bs->abrs", along, along).reshape(-1, x.side, x.side), x.dtype)
    pooled = jnp.concatenate([jnp.tensordot(grid, y) for y in supplements], 2).transpose(3, 1, 0, 2)
    enhanced = hfse.backbone(cells) + channel[:, :, None] * hfse.fuse(pooled)
    return enhanced, jnp.moveaxis(jnp.stack(supplements).mean((0, 3, 4)), -1, 0)


def _hfse_in_kernels(hfse: Hfse, x: LazyMap, along: np.ndarray, branches: Branches) -> jax.Array:
    cells = x.average(along)
    pooled = branches(x.terms(hfse.narrow.kernel[...].T[None, None]))
    channel = hfse.channel_norm(hfse.channel(cells.mean(2)))
    return hfse.backbone(cells) + channel[:, :, None] * hfse.fuse(pooled)


def normalised_mean(norm: BatchNorm, x: jax.Array) -> jax.Array:
    """Training-mode batch norm of (batch, depth, channels, rows, cols), and then its mean over space."""
    wide = x.astype(jnp.float32)
    means = wide.mean((3, 4))
    mean = means.mean((0, 1))
    # Deviations sum to zero, so the variance has no gradient through the mean.
    squares = jnp.square(wide - jax.lax.stop_gradient(mean)[:, None, None])
    mean, var = across_devices(mean, squares.mean((3, 4)).mean((0, 1)), norm.axis_name)
    norm.track(mean, var)
    return ((means - mean) * jax.lax.rsqrt(var + norm.epsilon) * norm.scale[...] + norm.offset[...]).astype(
        x.dtype
    )
