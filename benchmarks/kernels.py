"""Each kernel beside the machine's limits, which are measured in the same run, and beside pure JAX."""

import argparse
import functools
import json
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxcomp as jc
from benchmarks import common
from jaxcomp.kernels import cavity
from jaxcomp.linalg import blocks, thin

REPEATS = 20
UNEVEN = "the same on uneven lines"


def best_time(function):
    return min(common.timed(lambda: jax.block_until_ready(function()))[1] for _ in range(4))


def limits():
    """Multiply-adds a second in a large matrix product, and bytes a second in scaling a large array, on all cores."""
    square, cores = np.ones((2000, 2000)), common.CORES
    parts = np.ones((cores, 50_000_000 // cores))
    with ThreadPoolExecutor(cores) as pool:
        seconds = best_time(lambda: list(pool.map(lambda part: np.negative(part, out=part).size, parts)))
    return len(square) ** 3 / best_time(lambda: square @ square), 2 * parts.nbytes / seconds


def uneven_like(problem):
    """As many entries, in lines whose lengths are log-normal, as in ratings."""
    random, count = np.random.default_rng(0), len(problem.rows)
    chances = [np.exp(random.standard_normal(size)) for size in problem.shape]
    rows, cols = (random.choice(len(own), 3 * count, p=own / own.sum()) for own in chances)
    chosen = np.sort(np.unique(rows * problem.shape[1] + cols, return_index=True)[1])[:count]
    return jc.Observations.from_entries(rows[chosen], cols[chosen], problem.values[: len(chosen)], problem.shape)


def kernels(name):
    """name: (entries, a step of a loop, its first state, multiply-adds, bytes that it must read or write)."""
    problem, rank = common.case(name)
    observed = jc.Observations.from_entries(*problem[:3], problem.shape)
    u, v, count, size = problem.left / 100, problem.right, len(problem.rows), problem.shape[0]
    stack = jax.jit(lambda o, v: o.ones().row_grams(v))(observed, v)
    row, uneven = 8 * rank, uneven_like(problem)

    def messages(o, dtype):
        return tuple(
            cavity.uniform_cavity(side, x.astype(dtype), 1.0)
            for side, x in zip(o.layout.sides[::-1], (v, u), strict=True)
        )

    def sweep(o, state):
        dtype = state[0].mean.dtype
        sites, prior = cavity.Sites(o.slots.astype(dtype), 10.0), (np.zeros(rank, dtype), np.eye(rank, dtype=dtype))
        return state[0], cavity.half_sweep(o.layout, sites, *state, prior, 0.3).cavity

    def pullback(o, state):
        swept, pull = jax.vjp(functools.partial(sweep, o), state)
        return pull(swept)

    square, half = np.eye(rank), rank * (rank + 1) // 2
    in_sweep = count * (half + rank**2) + size * rank**3 // 2
    cases = {
        "sample": (lambda o, x: o.sample(jc.LowRank(x[0], v)).slots, (u,), count * rank, count * (row + 13)),
        "times": (lambda o, x: o @ x[0], (v,), count * rank, count * (row + 13)),
        "normal": (lambda o, x: o.normal(u, v, *x), (u, v), 4 * count * rank, count * (3 * row + 47)),
        "transpose": (lambda o, x: o.layout.transpose(x[0]), (observed.slots,), 0, count * 21),
        "spread": (lambda o, x: o.layout.rows.in_slots(x[0]), (u,), 0, count * row),
        "grams": (lambda o, x: o.row_grams(x[0]), (v,), count * half, count * (row + 13) + stack.nbytes),
        "inverses": (lambda o, x: blocks.inverse(x[0]), (stack,), size * rank**3 // 2, 2 * stack.nbytes),
        "apply blocks": (lambda o, x: blocks.apply(*x), (stack, u), stack.size, stack.nbytes),
        "half-sweep": (sweep, messages(observed, "d"), in_sweep, count * (3 * row + 53)),
        "half-sweep in float32": (sweep, messages(observed, "f"), in_sweep, count * (3 * row + 58) // 2),
        UNEVEN: (sweep, messages(uneven, "f"), in_sweep, count * (3 * row + 58) // 2),
        "half-sweep and pullback": (pullback, messages(observed, "d"), 3 * in_sweep, count * (8 * row + 130)),
        "times square": (lambda o, x: thin.times(*x), (u, square), u.size * rank, 2 * u.nbytes),
        "inner": (lambda o, x: thin.inner(*x), (u, 2 * u), u.size * rank, 2 * u.nbytes),
        "dot": (lambda o, x: thin.dot(*x), (observed.slots, 2 * observed.slots), count, 16 * count),
        "total": (lambda o, x: thin.total(x[0]), (stack,), stack.size, stack.nbytes),
        "qr": (lambda o, x: thin.qr(x[0]), (u,), 2 * u.size * rank, 2 * u.nbytes),
    }
    if not jc.kernel_path().startswith("native"):
        del cases["half-sweep and pullback"]  # which would take over 14 GB at rank 40
    return {label: (uneven if label == UNEVEN else observed, *case) for label, case in cases.items()}


def measure(name):
    found = {}
    for label, (observed, step, inputs, work, traffic) in kernels(name).items():

        @jax.jit
        def repeated(observed, inputs, step=step):
            if step.__name__ == "sweep":  # which overwrites its own messages

                def tied(_, state):
                    return jax.lax.optimization_barrier(step(observed, jax.lax.optimization_barrier(state)))

                return jax.lax.fori_loop(0, REPEATS, tied, inputs)[1]

            # The barrier ties each pass to the one before, so that none is moved out of the loop.
            def again(_, carry):
                inputs, _ = jax.lax.optimization_barrier(carry)
                tied = jax.tree.map(lambda x: x.at[(0,) * x.ndim].multiply(1 + 1e-9), inputs)
                return tied, step(observed, tied)

            return jax.lax.fori_loop(1, REPEATS, again, (inputs, step(observed, inputs)))[1]

        inputs = jax.device_put(inputs)
        found[label] = best_time(lambda: repeated(observed, inputs)) / REPEATS, work, traffic  # noqa: B023
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["large", "wide"], help=", ".join(common.CASES))
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        print(json.dumps(measure(arguments.worker)))
        return
    peak, bandwidth = limits()
    print(
        f"{jc.kernel_path()}. Peak {peak / 1e9:.0f} billion multiply-adds a second; memory {bandwidth / 1e9:.0f} GB/s."
    )
    table = common.Table("Case", "Kernel", "Time", "Share of peak", "Traffic over bandwidth", "Pure JAX over it")
    for name in arguments.cases:
        native, pure = (common.in_new_process("benchmarks.kernels", name, JAXCOMP_NATIVE=x) for x in "10")
        for label, (seconds, work, traffic) in native.items():
            shares = f"{work / seconds / peak:.0%}", f"{traffic / seconds / bandwidth:.1f}"
            gain = f"{pure[label][0] / seconds:.1f}" if label in pure else ""
            table.row(name, label, f"{1e3 * seconds:.2f} ms", *shares, gain)


if __name__ == "__main__":
    main()
