"""Draws tables whose holes are not at random, and counts those that `impute` gets wrong without a warning.

    python -m benchmarks.silent_tables [--tables 700] [--first-seed 0]

A table is wrong if its 90% intervals cover under 60% of the holes, or if a tenth of the holes lie twice as far from
their fills as the intervals reach, which one Gaussian error in a thousand does. A warning is needless if the table
has no junk rows, is not wrong, and is filled to within twice its noise.
"""

import argparse
import collections
import warnings

import numpy as np

import jaxcomp as jc
from benchmarks import common

CHOICES = {
    "height": [40, 100, 300],
    "width": [5, 8, 12, 20],
    "rank": [1, 2, 3],
    "noise": [0, 0.03, 0.1, 0.3],
    "values": ["plain", "plain", "positive", "skewed", "tied", "junk"],
    "scattered": [0, 0, 0.1, 0.3],
}
LEAST_COVERAGE, MOST_FAR_OFF = 0.6, 0.1
NEGLIGIBLE = 1e-3  # of a column's standard deviation


def at_random(table, random):
    return random.random(table.shape) < random.choice([0.1, 0.3])


def block(table, random):
    """Some rows lack the same columns."""
    rows, cols = np.indices(table.shape)
    return (rows >= random.uniform(0.4, 0.9) * len(table)) & (cols >= random.integers(2, table.shape[1]))


def two_sources(table, random):
    """They share up to three columns, and perhaps a few rows have them all."""
    (rows, cols), shared = np.indices(table.shape), random.integers(4)
    start = (table.shape[1] - shared) // 2
    holes = np.where(rows < len(table) // 2, cols >= start + shared, cols < start)
    return holes & (rows >= random.choice([0, 0, 2, 8]))


def staggered(table, random):
    """Each row has a window of columns, which moves as time passes."""
    (rows, cols), window = np.indices(table.shape), random.integers(3, table.shape[1])
    start = rows * (table.shape[1] - window + 1) // len(table)
    return (cols < start) | (cols >= start + window)


def trend(table, random):
    """One or two series end early."""
    rows, cols = np.indices(table.shape)
    return (rows >= random.uniform(0.5, 0.85) * len(table)) & (cols < random.integers(1, 3))


def by_another_column(table, random, cause=-1):
    """The first column is missing where another is high, or low."""
    values = random.choice([-1, 1]) * table[:, cause]
    return np.outer(values > np.quantile(values, random.uniform(0.5, 0.85)), np.arange(table.shape[1]) == 0)


def by_its_own_value(table, random):
    return by_another_column(table, random, cause=0)


HOLES = at_random, block, two_sources, staggered, trend, by_another_column, by_its_own_value


def make_table(random, height, width, rank, noise, values, drifts):
    factors = random.standard_normal((height, rank))
    if drifts:
        factors = np.cumsum(factors + random.normal(0, 0.3, rank), 0)
    table = factors @ random.standard_normal((rank, width))
    table = (table - table.mean(0)) / table.std(0) + noise * random.standard_normal(table.shape)
    if values == "positive":  # mostly, so that a sign may be mistaken for a rule
        table += random.uniform(0.5, 4, width)
    elif values == "skewed":
        table = np.exp(0.7 * table)
    elif values == "tied":
        table[:, width // 2] = 32 + 1.8 * table[:, width // 2 - 1]
    return table * 10 ** random.uniform(-1, 2, width)


def draw(seed):
    """The settings, the table, that with holes, and the holes that count."""
    random, pattern = np.random.default_rng([seed, 2]), HOLES[seed % len(HOLES)]
    settings = {name: choices[random.integers(len(choices))] for name, choices in CHOICES.items()}
    table = make_table(random, *list(settings.values())[:-1], drifts=pattern is trend)
    hidden = pattern(table, random) | (random.random(table.shape) < settings["scattered"])
    is_junk = (random.random((len(table), 1)) < 0.03) & (settings["values"] == "junk")
    junk = table.mean(0) + random.choice([1, 30]) * table.std(0) * random.standard_normal(table.shape)
    given = np.where(hidden, np.nan, np.where(is_junk, junk, table))
    return {"holes": pattern.__name__, **settings}, table, given, hidden & ~is_junk & ~hidden.all(0)


def attempt(seed):
    settings, table, given, judged = draw(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        filled, low, high = jc.impute(given, interval=0.9, triples=False)
    errors, reach = np.abs(table - filled), np.where(table < filled, filled - low, high - filled)
    misses = (errors / (reach + NEGLIGIBLE * table.std(0)))[judged]
    coverage, error = np.mean(misses <= 1), np.sqrt(np.mean((errors / table.std(0))[judged] ** 2))
    is_wrong = coverage < LEAST_COVERAGE or np.mean(misses > 2) > MOST_FAR_OFF
    is_needless = (
        bool(caught) and not is_wrong and settings["values"] != "junk" and error <= 2 * settings["noise"] + NEGLIGIBLE
    )
    if (is_wrong and not caught) or is_needless:
        said = f"{caught[0].message!s:.50}" if caught else "silent"
        print(f"{seed} {settings}: error {error:.2g}, coverage {coverage:.0%}, {said}", flush=True)
    return settings["holes"], (
        is_wrong and not caught,
        is_wrong and bool(caught),
        bool(caught),
        is_needless,
        coverage,
        error,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=700)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    results = collections.defaultdict(list)
    for holes, result in map(attempt, range(arguments.first_seed, arguments.first_seed + arguments.tables)):
        results[holes].append(result)
    results["all"] = [result for own in results.values() for result in own]
    table = common.Table(
        "Holes", "Tables", "Silently wrong", "Wrong, warned", "Warned", "Needlessly", "Coverage", "Error"
    )
    for holes, own in results.items():
        *counts, coverage, error = np.transpose(own)
        table.row(holes, len(own), *np.sum(counts, 1).astype(int), f"{coverage.mean():.0%}", f"{error.mean():.3f}")


if __name__ == "__main__":
    main()
