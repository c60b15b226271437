"""The covariance Z Z' + D, with D block tridiagonal: equations 10 and 11 of Sang et al. (2011).

With D = L L', W = inv(L) Z and I + W'W = M M', the inverse is inv(L') (I - W inv(M M') W') inv(L).
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xclimens.kernels.lmc_fsa.triangular import Array, Cholesky, add_gram
from xclimens.scheduler import checkpoint


class Whitened(NamedTuple):
    """Columns B, half solved: ``local`` is inv(L) B and ``knots`` is inv(M) W' inv(L) B."""

    local: Array
    knots: Array

    def gram(self) -> Array:
        """B' inv(covariance) B."""
        return self.local.T @ self.local - self.knots.T @ self.knots


class Sensitivity(NamedTuple):
    """G = inv(S) B C B' inv(S) - inv(S), where needed; a log-density changes by <G, dS> / 2.

    ``basis`` is G Z, and ``diagonal`` and ``below`` are G on the blocks of D.
    """

    basis: Array
    diagonal: list[Array]
    below: dict[int, Array]


class Woodbury:
    """A factorised covariance. It takes over the arrays that it is given.

    Parameters
    ----------
    basis
        Z, with rows in the order of the blocks.
    diagonal
        The diagonal blocks of D, of which the lower triangles are read.
    below
        The blocks (k, k - 1) of D that are not zero, by k.
    """

    def __init__(self, basis: Array, diagonal: list[Array], below: dict[int, Array]) -> None:
        edges = [0, *np.cumsum([len(block) for block in diagonal]).tolist()]
        self.rows = [slice(*ends) for ends in pairwise(edges)]
        self._diagonal: list[Cholesky] = []
        self._below = below
        for k, block in enumerate(diagonal):
            checkpoint()
            if k in below:
                add_gram(block, self._diagonal[-1].right(below[k], transpose=True), -1.0)
            self._diagonal.append(Cholesky(block, basis.shape[1]))
        self._basis = self._forward(basis)
        core = add_gram(np.eye(basis.shape[1]), self._basis, 1.0, transpose=True)
        self._core = Cholesky(core, len(basis))
        self.log_determinant = sum(each.log_determinant for each in [*self._diagonal, self._core])

    def _forward(self, columns: Array) -> Array:
        for k, rows in enumerate(self.rows):
            checkpoint()
            if k in self._below:
                columns[rows] -= self._below[k] @ columns[self.rows[k - 1]]
            self._diagonal[k].left(columns[rows])
        return columns

    def _backward(self, columns: Array) -> Array:
        for k, rows in reversed(list(enumerate(self.rows))):
            checkpoint()
            if k + 1 in self._below:
                columns[rows] -= self._below[k + 1].T @ columns[self.rows[k + 1]]
            self._diagonal[k].left(columns[rows], transpose=True)
        return columns

    def whiten(self, columns: Array) -> Whitened:
        """Half solve ``columns``, which are overwritten."""
        local = self._forward(columns)
        # BLAS is far quicker with the few columns on the left.
        return Whitened(local, self._core.left((local.T @ self._basis).T.copy()))

    def _knot_values(self, whitened: Whitened) -> Array:
        """Z' inv(covariance) B."""
        return self._core.left(whitened.knots.copy(), transpose=True)

    def solve(self, whitened: Whitened) -> Array:
        """inv(covariance) B."""
        return self._backward(whitened.local - self._basis @ self._knot_values(whitened))

    def sensitivity(self, whitened: Whitened, solved: Array, weighted: Array) -> Sensitivity:
        """From ``solved``, which is inv(covariance) B, and ``weighted``, which is that times C."""
        # inv(covariance) = inv(D) - H H'
        h = self._core.right(self._backward(self._basis.copy()), transpose=True)
        diagonal, below = self._selected_inverse()
        blocks = [(k, k, block) for k, block in enumerate(diagonal)]
        for k, j, block in blocks + [(k, k - 1, block) for k, block in below.items()]:
            checkpoint()
            rows, columns = self.rows[k], self.rows[j]
            np.subtract(weighted[rows] @ solved[columns].T, block, out=block)
            if h.size:
                block += h[rows] @ h[columns].T
        basis = weighted @ self._knot_values(whitened).T
        basis -= self._core.right(h)
        return Sensitivity(basis, diagonal, below)

    def _selected_inverse(self) -> tuple[list[Array], dict[int, Array]]:
        """inv(D) on the blocks of D, by Takahashi's recursion from the last block up."""
        diagonal: list[Array] = []
        below = {}
        for k in reversed(range(len(self.rows))):
            checkpoint()
            block = self._diagonal[k].inverse()
            if k + 1 in self._below:
                link = self._diagonal[k].right(self._below[k + 1].copy())
                below[k + 1] = -diagonal[-1] @ link
                block -= link.T @ below[k + 1]
            diagonal.append(block)
        return diagonal[::-1], below

    def krige(
        self, whitened: Whitened, basis: Array, cross: dict[int, Array], models: int = 1
    ) -> tuple[Array, Array]:
        """Condition new values on the columns B.

        ``basis`` has the new values' rows of Z, and ``cross`` their residual covariance with the
        blocks where that is not zero, one column a value. The values run by model and then by
        point. Returns the kriged columns, and what to add to the residual covariance between the
        ``models`` at each point to get their kriging covariance, (models, models, points).
        """

        def products(columns: Array) -> Array:
            by_point = columns.reshape(len(columns), models, len(basis) // models)
            return np.einsum("iat,ibt->abt", by_point, by_point)

        unexplained = basis.T.copy()
        kriged = np.zeros((len(basis), whitened.local.shape[1]))
        change = np.zeros((models, models, len(basis) // models))
        local = None
        for k, rows in enumerate(self.rows):
            if local is not None and k in self._below:
                local = cross.get(k, 0.0) - self._below[k] @ local
            else:
                local = cross.get(k)
            if local is not None:
                checkpoint()
                self._diagonal[k].left(local)
                unexplained -= self._basis[rows].T @ local
                kriged += local.T @ whitened.local[rows]
                change -= products(local)
        self._core.left(unexplained)
        kriged += unexplained.T @ whitened.knots
        return kriged, change + products(unexplained)
