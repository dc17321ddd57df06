"""What a solver is: options, and three pure methods."""

import abc
import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.backend.control import Flag
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import Factored, LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.support import checks
from jaxcomp.support.pickling import Extensible


class Estimate(NamedTuple):
    """What the driver reads from a solver's state. Only `matrix` is required."""

    matrix: Factored
    residual: Entries | None = None
    """`observed.residual(matrix)`, if the solver has it at hand."""
    settled: Bool[Array, ""] | None = None
    """Replaces the driver's test that the estimate has stopped changing."""
    cost: Float[Array, ""] | None = None
    """Ranks iterates and restarts in place of the norm of the residual."""
    noise: Float[Array, ""] | None = None
    """The standard deviation of the noise, from solvers that learn it."""


class Phase(NamedTuple):
    """A function from state to state. Most solvers have one: their step."""

    update: Callable[[Any], Any]
    is_due: Flag = True
    is_step: bool = True  # Otherwise it only prepares the next step, and may give the state another structure.


class Solver(Extensible):
    """The base of all solvers. A state is any pytree of arrays whose shapes stay fixed.

    The driver scales the values to a root mean square of 1 before a solver sees them, so options are
    relative to that size.

    Attributes:
        max_steps: The most steps to take.
        tolerance: Stop once ‖residual‖ ≤ tolerance ‖values‖, or once a step changes the residual by less
            than this share of it. None asks for what the dtype allows, and 0 takes all `max_steps`.
    """

    max_steps: int = eqx.field(default=1000, static=True, kw_only=True)
    tolerance: ArrayLike | None = eqx.field(default=None, kw_only=True)

    starts_at_random: ClassVar[bool] = False
    """Whether `init` depends on its key enough for restarts. If not, restarts get a random `start`."""

    trusts_its_limit: ClassVar[bool] = True
    """Whether an iterate that has settled is the result even if an earlier one had a lower cost."""

    is_least_squares: ClassVar[bool] = False
    """Whether the limit is a minimum of ½ ‖residual‖² + `spectral_penalty`. Such solvers get implicit derivatives."""

    takes_weights: ClassVar[bool] = True
    """For a least-squares solver, whether it touches the data only through the operations of `Entries`."""

    can_unroll: ClassVar[bool] = True
    """Whether reverse mode passes through `init` and `step`, which a `while_loop` prevents."""

    _takes_all_steps: ClassVar[bool] = False
    """Whether an unrolled run goes on to `max_steps` whatever happens, and they are few enough to keep in memory."""

    _keeps_blocks: ClassVar[bool] = False
    """Whether it holds a matrix of rank × rank for each row or column."""

    def __check_init__(self) -> None:
        checks.whole_number("max_steps", self.max_steps, least=0)
        if self.tolerance is not None:
            checks.in_range("tolerance", self.tolerance)

    @abc.abstractmethod
    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> Any:
        """The first state: at `start`, which has `rank` columns, or at the method's own start."""

    @abc.abstractmethod
    def step(self, observed: Observations, state: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def estimate(self, observed: Observations, state: Any) -> Estimate:
        """The matrix that the state stands for."""

    def spectral_penalty(self, singular_values: Float[Array, " rank"]) -> Float[Array, " rank"] | None:
        """What each positive singular value adds to the cost of a least-squares solver, if anything."""
        return None

    # What follows is optional, and not public: it speaks in the library's internal types.

    def _least_numbers(self, observed: Observations, rank: int) -> int:
        """That a run holds at once. Nothing that would fit may be refused by it."""
        blocks = self._keeps_blocks * (sum(observed.shape) + max(observed.shape))  # one side's are there twice
        return observed.slots.size + rank * (2 * sum(observed.shape) + rank * blocks)

    def _first_state(
        self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None, attempt: Array | None
    ) -> Any:
        """`init` for one of several attempts, counted from 0, or for the only one. A zero `start` stands for none."""
        if start is None:
            return (
                self.init(observed, rank, key, None)
                if attempt is None
                else self._cold_state(observed, rank, key, attempt)
            )
        return jax.lax.cond(
            is_cold(start, attempt),
            lambda: self._first_state(observed, rank, key, None, attempt),
            lambda: self.init(observed, rank, key, start),
        )

    def _cold_state(self, observed: Observations, rank: int, key: PRNGKeyArray, attempt: Int[Array, ""]) -> Any:
        """Restarts must differ from each other."""
        if self.starts_at_random:
            return self.init(observed, rank, key, None)
        return jax.lax.cond(
            attempt > 0,
            lambda: self.init(observed, rank, key, random_factors(observed, rank, jax.random.fold_in(key, 1))),
            lambda: self.init(observed, rank, key, None),
        )

    def _turn(self, state: Any) -> Any:
        """For a solver of several phases: the number of the next one, with flags that call for its rarer parts."""
        return None

    def _phases(self, observed: Observations, turn: Any) -> list[Phase]:
        """Those that the `turn` may call for. What it gives as Python numbers is known, and rules code out."""
        return [Phase(functools.partial(tracing(self)(self.step), observed))]

    def _made_whole(self, observed: Observations, state: Any) -> Any:
        """A first state may leave work to its first phase. This one is ready for `step`, and has room for any phase."""
        return state


class LeastSquares(Solver):
    """Its limit is a minimum of the residual. The default of `max_steps` suits a first-order method."""

    max_steps: int = eqx.field(default=4000, static=True, kw_only=True)

    is_least_squares: ClassVar[bool] = True


def is_cold(start: LowRank, attempt: Array | None) -> Bool[Array, ""]:
    """Restarts ignore the start. And zero is a saddle point, as on the first call of a warm-started layer."""
    return jnp.all(start.left == 0) | jnp.all(start.right == 0) | (attempt is not None and attempt > 0)


def random_factors(observed: Entries, rank: int, key: PRNGKeyArray) -> LowRank:
    """Gaussian ones, whose product has entries of unit size."""
    left, right = (
        jax.random.normal(part, (size, rank), observed.dtype) / rank**0.25
        for part, size in zip(jax.random.split(key), observed.shape, strict=True)
    )
    return LowRank(left, right)


@contextlib.contextmanager
def tracing(solver: Solver) -> Iterator[None]:
    """Around the methods of a caller's own solver, for which JAX's error would name no way out."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        frames, module = traceback.walk_tb(error.__traceback__), type(solver).__module__
        own = [f"{x.f_code.co_name}, line {line}" for x, line in frames if x.f_globals.get("__name__") == module]
        if module.startswith("jaxcomp."):
            raise
        raise TypeError(
            f"{type(solver).__name__} needs the values of an array{''.join(f' (in {x})' for x in own[-1:])}, as NumPy, "
            "`float` and `if` do. But a Solver is traced as by jax.jit, so write it with jax.numpy and jax.lax. Or "
            "keep the NumPy, and give a sweep a plain function: sweep(..., solver=function), where "
            "function(rows, cols, values, shape, rank) returns the matrix or a pair of factors."
        ) from error


def checked(name: str, solver: Any, example: str = "a solver such as jaxcomp.GaussNewton()") -> Solver:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"{name} is the class {solver.__name__}. Pass an instance: {solver.__name__}().")
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be {example}, but it is {solver!r}.")
    return solver
