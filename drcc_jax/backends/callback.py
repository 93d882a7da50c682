"""Calls from a traced program to the host, with values packed into float64 vectors."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import ArrayLike

from drcc_jax.arrays import Array, Floats, PyTree, xp


def packed(tree: PyTree) -> Array:
    return xp.concatenate(
        [xp.ravel(xp.asarray(leaf, np.float64)) for leaf in jax.tree.leaves(tree)]
    )


class Layout:
    """The shapes and types of a pytree, to read one like it from a vector."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._types = [(np.shape(leaf), getattr(leaf, "dtype", np.float64)) for leaf in leaves]
        self.size = sum(math.prod(shape) for shape, _ in self._types)

    def unpacked(self, vector: Array) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in self._types:
            end = start + math.prod(shape)
            leaves.append(vector[start:end].reshape(shape).astype(dtype))
            start = end
        return jax.tree.unflatten(self._structure, leaves)


def on_host(function: Callable[..., None], size: int, *vectors: Array) -> jax.Array:
    """A vector of ``size`` numbers, which ``function(results, *vectors)`` writes.

    A whole batch is one call. Each array has a line for each item, or one line that all share.
    """

    def write(_: object, result: ArrayLike, *buffers: ArrayLike) -> None:
        results = np.asarray(result)
        function(results.reshape(-1, size), *[_lines(np.asarray(one), results) for one in buffers])

    if jax.default_backend() == "cpu":
        like = jax.ShapeDtypeStruct((size,), np.float64)
        return buffer_callback(write, like, vmap_method="expand_dims")(*vectors)

    # An accelerator's buffers must be copied. As bits, or with x64 off JAX would round them.
    def copy(*bits: Array) -> np.ndarray:
        arrays = [np.ascontiguousarray(one).view(np.float64)[..., 0] for one in bits]
        results = np.empty((*np.broadcast_shapes(*(one.shape[:-1] for one in arrays)), size))
        write(None, results, *arrays)
        return results[..., None].view(np.uint32)

    bits = (lax.bitcast_convert_type(vector, np.uint32) for vector in vectors)
    like = jax.ShapeDtypeStruct((size, 2), np.uint32)
    result = jax.pure_callback(copy, like, *bits, vmap_method="expand_dims")
    return lax.bitcast_convert_type(result, np.float64)


def _lines(values: Floats, results: Floats) -> Floats:
    width = values.shape[-1]
    if values.size != width and values.shape[:-1] != results.shape[:-1]:
        values = np.ascontiguousarray(np.broadcast_to(values, (*results.shape[:-1], width)))
    return values.reshape(-1, width)
