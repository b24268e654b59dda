"""A small network that uses every kernel. As a program, it saves its gradients on one device and on four."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec as P

from msrs_jax import ops


def example():
    rng = np.random.default_rng(0)
    shapes = [(3, 3, 2, 2), (3, 3, 2, 16), (16,), (16,), (3, 3, 16, 16), (3, 3, 16, 16), (16,)]
    parameters = [rng.standard_normal(shape, np.float32) / 4 for shape in shapes]
    return parameters, rng.standard_normal((16, 32, 32, 2), np.float32)


def loss(parameters, x, axis_name=None):
    narrow, wide, scale, offset, first, second, bias = parameters
    norm = partial(ops.batch_norm, scale=scale, offset=offset, epsilon=1e-5, axis_name=axis_name)
    x = ops.conv(ops.conv(x, narrow, method="lanes"), wide, method="direct")
    x = norm(ops.conv(x, first, method="winograd4"), relu=True, pool=True)[0]
    x = norm(ops.conv(x, second, bias, relu=True, method="winograd2"))[0]
    return jnp.square(ops.max_pool(x, 3, 2, 1)).mean()


def on_each_device(parameters, x):
    return lax.pmean(jax.grad(loss)(parameters, x, "batch"), "batch")


def main(path):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
    one = jax.jit(jax.grad(loss))
    four = jax.jit(
        jax.shard_map(on_each_device, mesh=mesh, in_specs=(P(), P("batch")), out_specs=P(), check_vma=False)
    )

    def run(function):
        return np.concatenate([np.ravel(gradient) for gradient in function(*example())])

    results = {"one": run(one), "four": run(four)}
    with ThreadPoolExecutor(6) as pool:
        np.savez(path, concurrent=list(pool.map(run, [one] * 12)), **results)


if __name__ == "__main__":
    main(sys.argv[1])
