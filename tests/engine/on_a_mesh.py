"""Calls on a mesh of two virtual devices. It prints those that differ from the plain call."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

import sslhs_jax as sj

MESH, METHOD = jax.make_mesh((2,), ("x",)), getattr(sj, sys.argv[1])()
WEIGHTS, KEYS = jnp.arange(1.0, 5.0), jax.random.split(jax.random.key(0), 2)
WHOLE, SPLIT = jax.P(), jax.P("x")


def placed(array, spec=SPLIT):
    return jax.device_put(array, jax.NamedSharding(MESH, spec))


def run(weights, key=0, **options):
    def model(y):  # It closes over the weights, and has a custom rule, a jump and an inner `jit`.
        return jax.nn.relu(weights * y[0] - y[1]).sum() + jnp.where(y[1] < weights.sum() / 20, 1, 0)

    return sj.estimate(model, 2, key=key, budget=256, method=METHOD, **options)


def mean(weights, key=0):
    return run(weights, key).mean


def median(weights, key=0):
    return run(weights, key).distribution().quantile(0.5).value


def each_device(function):
    def on_device(weights, keys):
        return function(weights, keys[0])[None]

    return jax.shard_map(on_device, mesh=MESH, in_specs=(WHOLE, SPLIT), out_specs=SPLIT)


def each_key(function):
    return jax.vmap(function, (None, 0))


def summed_gradient(function):
    return jax.jit(jax.grad(lambda weights, keys: function(weights, keys).sum()))


def cases():
    """Yield a name, whether the mesh is set, the call, and the plain call's answer."""
    weights, whole, keys = placed(WEIGHTS), placed(WEIGHTS, WHOLE), placed(KEYS)
    one, several = mean(WEIGHTS), run(WEIGHTS, replications=3).mean
    two = np.stack([mean(WEIGHTS, key) for key in KEYS])
    for is_set in (False, True):
        yield "sharded weights", is_set, lambda: mean(weights), one
        yield "replications", is_set, lambda: run(weights, replications=3).mean, several
        yield "a key", is_set, lambda: mean(WEIGHTS, placed(KEYS[0], WHOLE)), two[0]
    yield "jit", False, lambda: jax.jit(mean)(weights), one
    yield "vmap", True, lambda: each_key(mean)(whole, keys), two
    yield "shard_map", False, lambda: jax.jit(each_device(mean))(whole, keys), two
    if sys.argv[2:]:
        yield "median", True, lambda: median(weights), median(WEIGHTS)
        medians = np.stack([median(WEIGHTS, key) for key in KEYS])
        yield "medians", True, lambda: jax.jit(each_device(median))(whole, keys), medians
        derivatives = np.stack([jax.grad(mean)(WEIGHTS, key) for key in KEYS])
        for spread in (each_key, each_device):
            call = summed_gradient(spread(mean))
            yield spread.__name__, True, lambda call=call: call(whole, keys), derivatives.sum(0)


wrong = []
for name, is_set, call, expected in cases():
    with jax.set_mesh(MESH) if is_set else contextlib.nullcontext():
        found = call()
    wrong += [] if np.allclose(found, expected, rtol=1e-6) else [(name, is_set)]
print(wrong)
