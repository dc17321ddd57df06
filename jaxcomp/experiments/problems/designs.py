"""A pattern that the caller gives: one fixed design of measurements."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
import scipy.sparse

from jaxcomp.support import checks

PREFIX = "mask-"


@dataclasses.dataclass(frozen=True)
class Design:
    name: str  # holds a hash of the positions, so that a file tells designs apart
    shape: tuple[int, int]
    rows: np.ndarray = dataclasses.field(compare=False, repr=False)
    cols: np.ndarray = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, mask: Any) -> "Design":
        """From a boolean matrix, dense or sparse."""
        if np.ndim(mask) != 2:
            raise ValueError(
                f"A pattern is a name or a boolean array of the matrix's shape, but this has shape {np.shape(mask)}."
            )
        if scipy.sparse.issparse(mask):
            listed = scipy.sparse.coo_array(mask.tocsr().sorted_indices())
            kept = checks.boolean_mask(listed.data, listed.data.shape)
            rows, cols = listed.row[kept], listed.col[kept]
        else:
            rows, cols = np.nonzero(checks.boolean_mask(mask, np.shape(mask)))
        if not len(rows):
            raise ValueError("The pattern is False everywhere. It must be True where an entry is observed.")
        positions = np.array([rows, cols], "<i4")
        name = PREFIX + hashlib.sha256(positions.tobytes()).hexdigest()[:8]
        return cls(name, checks.matrix_shape(np.shape(mask)), *positions)
