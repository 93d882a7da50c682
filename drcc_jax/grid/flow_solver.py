"""A sparse symmetric solve that runs on NumPy arrays and, with no host callback, on JAX arrays."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from drcc_jax.arrays import Operand, xp

# Below this size one dense product is cheaper than further sparse stages.
_CORE_SIZE = 80
_CORE_DENSITY = 0.1
_PIVOT_THRESHOLD = 0.1
_SINGULAR_RESIDUAL = 1e-6


class SparseMap:
    """A constant sparse matrix that multiplies NumPy and JAX arrays alike."""

    def __init__(self, matrix: sp.sparray | np.ndarray) -> None:
        self.matrix = sp.csr_array(matrix)
        self.matrix.eliminate_zeros()
        entries = self.matrix.tocoo()
        self._rows, self._columns = (index.astype(np.int32) for index in entries.coords)
        self._values = entries.data

    @property
    def T(self) -> "SparseMap":
        return SparseMap(self.matrix.T)

    def __matmul__(self, operand: Operand) -> Operand:
        if isinstance(operand, np.ndarray):
            return self.matrix @ operand
        result = jnp.zeros((self.matrix.shape[0], *operand.shape[1:]), operand.dtype)
        if self.matrix.nnz == 0:
            return result
        weights = self._values.reshape((-1,) + (1,) * (operand.ndim - 1))
        terms = weights * operand.at[self._columns].get(mode="promise_in_bounds")
        return result.at[self._rows].add(terms, indices_are_sorted=True, mode="promise_in_bounds")


class SymmetricSolver:
    """Applies A⁻¹ = Wᵀ diag(D⁻¹, S⁻¹) W for a sparse, symmetric, possibly indefinite A.

    W eliminates sets of mutually unconnected unknowns, so each of its few stages is one sparse
    product, where a triangular solve would be sequential. S is the small dense remainder.

    Attributes:
        stages: W is the product of I + stage. No stage reads an entry that it writes.
        core, core_inverse, inverse_pivots: the unknowns of S, S⁻¹ and D⁻¹.

    Raises:
        numpy.linalg.LinAlgError: if the matrix is singular.
    """

    def __init__(self, matrix: sp.sparray | np.ndarray) -> None:
        size = matrix.shape[0]
        remainder = sp.csr_array(matrix)
        self.core = np.arange(size)
        self.inverse_pivots = np.zeros(size)
        self.stages: list[sp.csr_array] = []
        while len(self.core) > _CORE_SIZE and remainder.nnz < _CORE_DENSITY * len(self.core) ** 2:
            chosen = _unconnected_pivots(remainder)
            if not chosen.any():
                break
            inverse = 1 / remainder.diagonal()[chosen]
            coupling = remainder[~chosen][:, chosen]
            factor = sp.coo_array(-coupling * inverse)
            where = self.core[~chosen][factor.row], self.core[chosen][factor.col]
            self.stages.append(sp.csr_array((factor.data, where), shape=(size, size)))
            self.inverse_pivots[self.core[chosen]] = inverse
            remainder = sp.csr_array(remainder[~chosen][:, ~chosen] + factor @ coupling.T)
            self.core = self.core[~chosen]
        self.core_inverse = np.linalg.inv(remainder.toarray())
        self._forward = [SparseMap(stage) for stage in _merged(self.stages)]
        self._backward = [stage.T for stage in reversed(self._forward)]
        probe = np.cos(np.arange(size))[:, None]
        if not np.all(np.abs(matrix @ self.solve(probe) - probe) < _SINGULAR_RESIDUAL):
            raise np.linalg.LinAlgError("the matrix is singular to working precision")

    def solve(self, right: Operand) -> Operand:
        """Solve for each column of ``right``."""
        if len(self.core) == len(right):
            return xp.matmul(self.core_inverse, right)
        for stage in self._forward:
            right = right + stage @ right
        core = self.core_inverse @ right[self.core]
        result = xp.multiply(self.inverse_pivots[:, None], right)
        if isinstance(result, np.ndarray):
            result[self.core] = core
        else:
            result = result.at[self.core].set(core, unique_indices=True)
        for stage in self._backward:
            result = result + stage @ result
        return result


def _unconnected_pivots(matrix: sp.csr_array) -> np.ndarray:
    """Stable pivots of low degree, no two of them neighbours."""
    size = matrix.shape[0]
    degree = np.diff(matrix.indptr)
    largest = abs(matrix).max(axis=1).toarray().ravel()
    open_ = (np.abs(matrix.diagonal()) > _PIVOT_THRESHOLD * largest) & (
        degree <= np.quantile(degree, 0.6)
    )
    chosen = np.zeros(size, bool)
    for node in np.argsort(degree, kind="stable"):
        if open_[node]:
            chosen[node] = True
            open_[matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]]] = False
    return chosen


def _merged(stages: list[sp.csr_array]) -> list[sp.csr_array]:
    """Multiply consecutive stages I + M out while that costs less than one more pass."""
    merged: list[sp.csr_array] = []
    for stage in stages:
        if merged:
            product = merged[-1] + stage + stage @ merged[-1]
            if product.nnz <= merged[-1].nnz + stage.nnz + stage.shape[0] // 2:
                merged[-1] = product
                continue
        merged.append(stage)
    return merged
