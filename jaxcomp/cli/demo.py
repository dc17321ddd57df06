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
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    import jaxcomp as jc
    from jaxcomp.backend.compilation import Compiled

    def draw(bits: jax.Array) -> jc.experiments.Problem:
        key = jax.random.key(bits)
        return jc.experiments.random_problem(key, SHAPE, RANK, oversampling=OVERSAMPLING, condition=CONDITION)

    problem = Compiled(draw, runs_once=True)(jax.device_put(np.uint32(seed % 2**32)))
    print(f"Kernels  {jc.kernel_path()}")
    count, cells = len(problem.values), SHAPE[0] * SHAPE[1]
    print(f"Matrix   {SHAPE[0]} x {SHAPE[1]}, rank {RANK}, condition number {CONDITION}")
    print(
        f"Entries  {count:,} of {cells:,} ({count / cells:.2%}), {OVERSAMPLING} per degree of freedom",
        flush=True,
    )

    began = time.perf_counter()
    observed = jc.Observations.from_entries(problem.rows, problem.cols, problem.values, SHAPE)
    solution = jc.complete(observed, RANK)
    solution, truth = jax.device_get((solution, problem.truth))
    seconds, matrix = time.perf_counter() - began, truth.left @ truth.right.T
    error = np.linalg.norm(solution.matrix.left @ solution.matrix.right.T - matrix) / np.linalg.norm(matrix)
    print(f"Error    {error:.1e} relative, over the whole matrix ({solution.status}, {solution.steps} steps)")
    print(f"Time     {seconds:.2f} s (a first run compiles, and later ones find the result in the cache)")
    raise typer.Exit(0 if solution.converged else 1)
