"""The shared prior, stretched for each line that dwarfs the others."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxcomp.likelihoods.data import Controls
from jaxcomp.linalg import thin
from jaxcomp.linalg.balancing import Square
from jaxcomp.linalg.trees import frozen
from jaxcomp.results.posterior import Factor
from jaxcomp.solvers.message_passing.priors.shared import Shared


class Sized(NamedTuple):
    """A line is its size times a draw from the shared prior."""

    mean: Float[Array, " rank"]
    covariance: Square
    sizes: Float[Array, " lines"]

    def learn(self, found: Factor, features: None, controls: Controls, side: int) -> "Sized":
        learned = Shared(self.mean, self.covariance).learn(self.unstretched(found), features, controls, side)
        return Sized(*learned, frozen(self.sizes))

    def unstretched(self, found: Factor) -> Factor:
        """The lines over their sizes. Their covariances are averaged into one."""
        sizes = frozen(self.sizes)
        return Factor(found.mean / sizes[:, None], thin.total(found.covariance, sizes**-2 / len(sizes))[None])

    def in_basis(self, basis: Square) -> "Sized":
        return Sized(*Shared(self.mean, self.covariance).in_basis(basis), self.sizes)
