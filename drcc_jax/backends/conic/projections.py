"""Projections on dual cones, each with its Jacobian."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from drcc_jax.backends.conic.cone_program import Cones

# Past this, exp(ratio) is 0 or infinite to working precision.
_LARGEST_RATIO = 200.0


def project_on_dual(v: np.ndarray, cones: Cones) -> tuple[np.ndarray, sp.csc_array]:
    start = cones.zero + cones.nonnegative
    kept = (np.arange(start) < cones.zero) | (v[:start] > 0)
    parts = [(v[:start] * kept, sp.diags_array(kept * 1.0))]
    blocks = [(size, _second_order) for size in cones.second_order]
    for size, project in blocks + [(3, _dual_exponential)] * cones.exponential:
        parts.append(project(v[start : start + size]))
        start += size
    values, slopes = zip(*parts, strict=True)
    return np.concatenate(values), sp.csc_array(sp.block_diag(slopes))


def _second_order(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    head, norm, eye = v[0], np.linalg.norm(v[1:]), np.eye(len(v))
    if norm <= -head:
        return 0 * v, 0 * eye
    if norm <= head:
        return v, eye
    ray, mirror = (np.append(sign, v[1:] / norm) for sign in (1, -1))
    along, across = np.outer(ray, ray) / 2, np.outer(mirror, mirror) / 2
    return (head + norm) / 2 * ray, along + (1 + head / norm) / 2 * (eye - along - across)


def _dual_exponential(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    opposite, slope = _exponential(-v)
    return v + opposite, np.eye(3) - slope


def _exponential(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cone y·exp(x/y) ≤ z. A point outside it and its polar lands on a ray (ρ, 1, exp ρ).

    diffcp's projection is good to about 1e-9, which is too coarse for Newton's method.
    """
    x, y, z = u
    if y > 0 and z > 0 and x <= y * np.log(z / y):
        return u, np.eye(3)
    if x > 0 and z < 0 and y <= x * (1 + np.log(-z / x)):
        return 0 * u, np.zeros((3, 3))
    if x <= 0 and y <= 0:
        kept = np.array([1.0, 0.0, z > 0])
        return u * kept, np.diag(kept)

    def off_plane(ratio: float) -> float:
        on_ray, on_normal = (ratio - 1) * x + y, x - ratio * y
        return on_ray * np.exp(ratio) - on_normal * np.exp(-ratio) - (ratio**2 - ratio + 1) * z

    ends = (1 - y / x if x > 0 else -np.inf, x / y if y > 0 else np.inf)
    low, high = np.clip(ends, -_LARGEST_RATIO, _LARGEST_RATIO)
    if off_plane(low) >= 0 or off_plane(high) <= 0:
        ratio = low if off_plane(low) >= 0 else high
    else:
        ratio = brentq(off_plane, low, high, xtol=1e-16, maxiter=500)
    ray = np.array([ratio, 1, np.exp(ratio)])
    ray /= np.linalg.norm(ray)
    normal = np.array([1, 1 - ratio, -np.exp(-ratio)])
    tangent = np.cross(ray, normal / np.linalg.norm(normal))
    on_ray, on_normal = max((ratio - 1) * x + y, 1e-300), max(x - ratio * y, 0)
    share = on_ray / (on_ray + on_normal * (tangent[0] - ratio * tangent[1]) ** 2)
    slope = np.outer(ray, ray) + share * np.outer(tangent, tangent)
    return slope @ u, slope
