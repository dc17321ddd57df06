"""Records a release's examples and what its users may have stored.

In a checkout of it: python -m tests.releases.record FOLDER
"""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxcomp as jc
from jaxcomp.sklearn import LowRankImputer
from tests.measured import KINDS, measured
from tests.new_process import PAGES, examples_of

SWEEP = (
    "sweep --shape 24 20 --rank 2 --oversampling 2.5,3.5 --noise 0,0.01 --outliers 0,0.05 "
    "--solver message-passing,scaled-gd:step_size=0.4 --max-steps 150 --determined --no-progress --out sweep.csv"
)


def holed(seed, shape, noise, fraction=0.7):
    random = np.random.RandomState(seed)  # whose stream NumPy promises to keep
    matrix = random.randn(shape[0], 2) @ random.randn(2, shape[1]) + noise * random.randn(*shape)
    return np.where(random.rand(*shape) < fraction, matrix, np.nan)


def answers(name, thing):
    """What a user would ask of it, as arrays by name."""
    if isinstance(thing, jc.Solution):
        cells, is_gaussian = np.indices(thing.matrix.shape), name == "weights" or name not in KINDS
        rows = np.asarray(thing.todense())[:2] * [[1.5], [-0.5]]
        if not is_gaussian:
            rows = np.asarray(thing.interval(*cells)[1])[:2]
        extended = thing.extend(np.where(np.isnan(holed(9, rows.shape, 0)), np.nan, rows))
        found = {field: getattr(thing, field) for field in ("rank", "steps", "residual", "history")}
        found |= {"status": int(thing.status), "matrix": thing.todense(), "extended": extended.todense()}
        if thing.noise is not None:
            intervals = [each.interval(*np.indices(each.matrix.shape)) for each in (thing, extended)]
            found |= {"noise": thing.noise, "interval": intervals[0], "extended interval": intervals[1]}
            if is_gaussian:
                found["outlier probability"] = thing.outlier_probability(0, np.arange(3), thing.at(0, 0) + np.arange(3))
            else:
                found |= {"predicted": thing.predict(*cells), "log prob": thing.log_prob(*cells[:, :2], rows)}
            if name == "features":
                newcomers = thing.extend(np.full_like(rows, np.nan), features=holed(8, (2, 3), 1))
                found |= {"forecast": newcomers.todense(), "forecast interval": newcomers.interval([0, 1], [2, 3])}
        return found
    if hasattr(thing, "sample") and hasattr(thing, "interval"):  # of series
        return {"status": int(thing.status), "matrix": thing.todense(), "interval": thing.interval([0, 1], [5, 6])}
    if type(thing) is tuple:
        layer, state = thing
        found = layer(holed(9, (3, layer.cols), 0.1), state, update=False)[0]
        return {"matrix": found.todense(), "interval": found.interval(*np.indices(found.matrix.shape))}
    if isinstance(thing, LowRankImputer):
        rows = holed(9, (3, thing.n_features_in_), 0.1)
        return {"rank": thing.rank_, "filled": thing.transform(rows), "interval": thing.interval(rows)}
    if isinstance(thing, jc.Observations):
        return {"entries": thing.to_entries(), "matrix": thing.todense()}
    if isinstance(thing, jc.experiments.Results):
        return {"error": thing["error"], "thresholds": [each.recovered for each in thing.thresholds()]}
    if isinstance(thing, jc.experiments.Problem):
        return {"values": thing.values, "truth": thing.truth.todense()}
    if hasattr(thing, "undetermined"):
        return {"free": thing.undetermined(*np.indices((16, 12))), "next": thing.suggest(3)}
    if isinstance(thing, jc.nn.Completion):
        return {"rank": thing.rank, "steps": thing.solver.max_steps}
    if isinstance(thing, jc.Solver):
        return {"name": type(thing).__name__, "steps": thing.max_steps}
    return {"solver": thing.solver, "recovered": thing.recovered}


def record(folder):
    folder.mkdir()
    subprocess.run([sys.executable, "-m", "jaxcomp", *SWEEP.split(), "--trials", "2"], cwd=folder, check=True)
    (folder / "sweep.txt").write_text(SWEEP + "\n")

    blocks = holed(1, (16, 12), 0.1, 0.95)
    blocks[:8, 6:] = blocks[8:, :6] = np.nan
    spoilt, uneven = holed(4, (40, 30), 0.01), holed(5, (40, 30), np.geomspace(0.02, 1, 40)[:, None])
    spoilt += 20 * (np.random.RandomState(6).rand(40, 30) < 0.05)
    fits = {
        "outliers": jc.complete(spoilt, 2),
        "features": jc.complete(uneven, 2, row_features=holed(5, (40, 3), 0.3, 0.95)),
        "default": jc.complete(holed(0, (16, 12), 0.1), 3),
        "disconnected": jc.complete(blocks, 2),
        "exact": jc.complete(holed(0, (16, 12), 0), 3),
        "least-squares": jc.complete(holed(0, (16, 12), 0.1), 2, solver=jc.ScaledASD(max_steps=300)),
    }
    for kind in KINDS:
        problem = measured(kind, shape=(24, 20), rank=2, seen=0.7)
        fits[kind] = jc.complete(problem.data, 2, **problem.options)
    fits["series"] = jc.complete_series(np.sin(np.arange(60) / [[3], [4], [3]]) + holed(7, (3, 60), 0.3, 0.9) / 5)
    layer = jc.nn.Factorization(12, 3)
    state = layer.init_state()
    for batch in np.split(holed(0, (160, 12), 0.1), 10):
        fits["batch"], state = layer(batch, state)
    results = jc.experiments.Results.read(folder / "sweep.csv")
    kinds = [kind for name in jc.__all__ if isinstance(kind := getattr(jc, name), type)]
    things = fits | {
        "narrow-imputer": LowRankImputer(bounds=(-2, 2)).fit(holed(2, (40, 6), 0.1)),
        "wide-imputer": LowRankImputer(rank=2).fit(holed(3, (20, 130), 0.1)),
        "observations": [jc.Observations.from_dense(holed(0, (16, 12), 0, fraction)) for fraction in (0.3, 0.7)],
        "diagnosis": jc.diagnose(blocks, 2),
        "results": results,
        "thresholds": results.thresholds(),
        "problem": results.problem(0),
        "solvers": [kind() for kind in kinds if jc.Solver in kind.__mro__[1:]],
        "stream": (layer, state),
        "layer": jc.nn.Completion(2, jc.MessagePassing(max_steps=50)),
    }
    for name, fit in fits.items():
        jc.save(folder / f"{name}.npz", fit)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    np.savez_compressed(folder / "answers", **{key: value for pair in things.items() for key, value in named(*pair)})
    (folder / "examples").mkdir()
    for page in PAGES:
        (folder / "examples" / page.name).write_text("\n".join(f"```python\n{code}```\n" for code in examples_of(page)))


def named(name, things):
    for number, thing in enumerate(things if isinstance(things, list) else [things]):
        yield from (
            (f"{name} {number} {question}", np.asarray(answer)) for question, answer in answers(name, thing).items()
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.UndeterminedWarning)
    record(Path(sys.argv[1]).resolve())
