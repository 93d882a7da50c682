"""Algebra of three-dimensional second-order cones, on arrays of shape (3, cones)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

IDENTITY = np.array([[1.0], [0.0], [0.0]])
_REFLECT = np.array([[1.0], [-1.0], [-1.0]])


def inner(u: jax.Array, v: jax.Array) -> jax.Array:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def _lorentz(u: jax.Array, v: jax.Array) -> jax.Array:
    return u[0] * v[0] - u[1] * v[1] - u[2] * v[2]


def product(u: jax.Array, v: jax.Array) -> jax.Array:
    """The Jordan product."""
    return jnp.where(IDENTITY > 0, inner(u, v), u[0] * v + v[0] * u)


def divide(v: jax.Array, u: jax.Array) -> jax.Array:
    """The w with product(u, w) = v."""
    head = _lorentz(u, v) / _lorentz(u, u)
    return jnp.where(IDENTITY > 0, head, (v - head * u) / u[0])


def inverse_step(u: jax.Array, du: jax.Array) -> jax.Array:
    """One over the step along ``du`` at which ``u`` leaves its cone; at most 0 if it never does."""
    a, b, c = _lorentz(u, u), _lorentz(u, du), _lorentz(du, du)
    return (jnp.sqrt(jnp.maximum(b * b - a * c, 0)) - b) / a


class Scaling(NamedTuple):
    """The Nesterov-Todd scaling W, with W·z = W⁻¹·s and W² = size²·(2·axis·axisᵀ − reflection)."""

    size: jax.Array
    axis: jax.Array

    @classmethod
    def of(cls, s: jax.Array, z: jax.Array) -> "Scaling":
        s_norm, z_norm = jnp.sqrt(_lorentz(s, s)), jnp.sqrt(_lorentz(z, z))
        length = jnp.sqrt(2 + 2 * inner(s, z) / (s_norm * z_norm))
        return cls(jnp.sqrt(s_norm / z_norm), (s / s_norm + _REFLECT * z / z_norm) / length)

    def apply(self, u: jax.Array) -> jax.Array:
        return _boost(self.axis, u) * self.size

    def apply_inverse(self, u: jax.Array) -> jax.Array:
        return _boost(_REFLECT * self.axis, u) / self.size


def _boost(axis: jax.Array, u: jax.Array) -> jax.Array:
    tail = axis[1] * u[1] + axis[2] * u[2]
    return jnp.where(IDENTITY > 0, axis[0] * u[0] + tail, u + (u[0] + tail / (1 + axis[0])) * axis)
