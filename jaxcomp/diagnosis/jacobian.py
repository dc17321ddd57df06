"""How the observed entries change with the rows of both factors, and least squares on that. In SciPy and float64."""

import numpy as np
import scipy.sparse


class Jacobian:
    """Of the entries of u vᵀ at `rows` and `cols`. A motion holds a change for each row of u, and then of v."""

    def __init__(
        self, rows: np.ndarray, cols: np.ndarray, u: np.ndarray, v: np.ndarray, basis: np.ndarray | None = None
    ):
        """The lines in which an orthonormal `basis` is not zero move only within it."""
        self.lines, self.rank = len(u) + len(v), u.shape[1]
        self._basis = np.zeros((self.lines, 0)) if basis is None else basis
        seen = scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape=(len(u), len(v)))
        of_u, of_v = ((factor[:, :, None] * factor[:, None]).reshape(len(factor), -1) for factor in (u, v))
        self._grams = np.concatenate([seen @ of_v, seen.T @ of_u]).reshape(self.lines, self.rank, self.rank)
        # Each entry has one block for its row and one for its column.
        index = np.int32 if max(2 * len(rows), self.lines) * self.rank < 2**31 else np.int64
        nodes = np.stack([rows, cols + len(u)], 1).astype(index)
        values = np.concatenate([v, u]).take(np.stack([cols, rows + len(v)], 1), 0)
        columns = nodes.repeat(self.rank, 1) * self.rank + np.tile(np.arange(self.rank, dtype=index), 2)
        parts = values.ravel(), columns.ravel(), np.arange(len(rows) + 1, dtype=index) * 2 * self.rank
        self.matrix = scipy.sparse.csr_array(parts, shape=(len(rows), self.lines * self.rank))

    def least_squares(
        self, target: np.ndarray, max_steps: int, ridge: float = 0, centre: np.ndarray | float = 0
    ) -> tuple[np.ndarray, bool]:
        """The motion x with the least ‖J x − target‖² + ridge ‖x − centre‖², and whether it meets the target.

        It is conjugate gradients on the normal equations (CGLS), from zero.
        """
        floor = 1e-9 * np.trace(self._grams.mean(0)) / self.rank
        inverses = np.linalg.inv(self._grams + (ridge + floor) * np.eye(self.rank)[None])
        inverses[self._basis.any(1)] = 0
        weighted = self._basis * (np.trace(self._grams, 0, 1, 2) / self.rank + ridge + floor)[:, None]
        within = self._basis @ np.linalg.inv(self._basis.T @ weighted)
        motion, direction = np.zeros((2, self.lines * self.rank))
        left, goal, size, largest = target, 1e-12 * np.linalg.norm(target), 1.0, 0.0
        for _ in range(max_steps):
            gradient = self.matrix.T @ left + ridge * (centre - motion)
            by_line = gradient.reshape(-1, self.rank)
            descent = (np.einsum("nab,nb->na", inverses, by_line) + within @ (self._basis.T @ by_line)).ravel()
            size, last_size = gradient @ descent, size
            largest = max(largest, size)
            if np.linalg.norm(left) <= goal or size <= (ridge > 0) * 1e-10 * largest:
                break
            direction = descent + size / last_size * direction
            image = self.matrix @ direction
            length = size / (image @ image + ridge * direction @ direction)
            motion, left = motion + length * direction, left - length * image
        return motion, bool(np.linalg.norm(left) <= goal)
