"""`jaxcomp demo`."""

import time
from typing import Annotated

import typer

SHAPE = (1000, 1000)
RANK = 5
OVERSAMPLING = 1.4
CONDITION = 10


def demo(seed: Annotated[int, typer.Option(min=0, help="Picks the random matrix and entries.")] = 0) -> None:
    """Recover a random 1000 × 1000 matrix of rank 5 from 1.4% of its entries."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxcomp as jc
    from jaxcomp.experiments.planted import planted

    problem = planted(seed, SHAPE, RANK, OVERSAMPLING, CONDITION)
    print(f"Kernels  {jc.kernel_path()}")
    count, cells = len(problem.values), SHAPE[0] * SHAPE[1]
    print(f"Matrix   {SHAPE[0]} x {SHAPE[1]}, rank {RANK}, condition number {CONDITION}")
    print(
        f"Entries  {count:,} of {cells:,} ({count / cells:.2%}), {OVERSAMPLING} per degree of freedom",
        flush=True,
    )

    began = time.perf_counter()
    observed = jc.Observations.from_entries(problem.rows, problem.cols, problem.values, SHAPE)
    solution = jax.device_get(jc.complete(observed, RANK))
    seconds, error = time.perf_counter() - began, problem.error(solution.matrix.left, solution.matrix.right)
    print(f"Error    {error:.1e} relative, over the whole matrix ({solution.status}, {solution.steps} steps)")
    print(f"Time     {seconds:.2f} s (a first run compiles, and later ones find the result in the cache)")
    raise typer.Exit(0 if solution.converged else 1)
