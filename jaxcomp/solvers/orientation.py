"""For the methods that step on the shorter side's factor, and fit the longer one to it."""

from jaxcomp.matrices.entries import Entries


def is_tall(observed: Entries) -> bool:
    return observed.shape[0] > observed.shape[1]


def as_wide(observed: Entries) -> Entries:
    """With the shorter side first."""
    return observed.T if is_tall(observed) else observed
