"""Whether a table is long, with a line for each cell of a matrix, and which columns hold the labels and the value."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcomp.tables.labels import Labels

LABEL_NAMES = {"row", "col", "column", "i", "j", "user", "item", "movie", "film", "product", "year"}
# Labels repeat, and pairs of them hardly do.
MOSTLY = 0.75
# Measurements would repeat some pairs by chance. Labels repeat this many times fewer.
BEYOND_CHANCE = 10
MOST_OF_NUMBERS = 8  # columns; a table with more is wide
MOST_KEYS = 8
UNLABELLED = 0.02  # the share of lines that may lack a label
CLOCK = 6e8, 2.2e9  # the seconds since 1970 at which logs are written


class Roles(NamedTuple):
    """Places of columns. Several may name a row together, as a country and a year do beside an indicator."""

    rows: tuple[int, ...]
    col: int
    value: int
    is_guessed: bool = False  # which labels name the rows, and which the columns

    @property
    def places(self) -> tuple[int, ...]:
        return *self.rows, self.col, self.value


class Given(NamedTuple):
    """The roles that the caller has named."""

    rows: tuple[int, ...] = ()
    col: int | None = None
    value: int | None = None


class Columns:
    """The columns that the caller has not left out: the names of all, and the values of those that measure."""

    def __init__(self, names: Mapping[int, str], measured: Mapping[int, np.ndarray], labels: Callable[[int], Labels]):
        self.names, self.labels = names, functools.cache(labels)
        self.measured = {place: values for place, values in measured.items() if not np.isnan(values).all()}

    def guess(self) -> Roles | None:
        """The roles, if some columns of labels together name each line, and only one other measures anything."""
        return next(self._fitting(Given()), None) if len(self.measured) <= MOST_OF_NUMBERS else None

    def insist(self, given: Given) -> Roles:
        """The roles that are not given are guessed, or else taken in the order row, column, value."""
        named = [place for place in (*given.rows, given.col, given.value) if place is not None]
        if len(set(named)) < len(named):
            raise ValueError("The row, the column and the value must be three different columns.")
        unnamed = (not given.rows) + (given.col is None) + (given.value is None)
        if unnamed and (found := next(self._fitting(given), None)):
            return found
        rest = [place for place in self.names if place not in named]
        if len(rest) < unnamed:
            raise ValueError("Triples need three columns, row, column and value, and the table has too few.")
        rows = given.rows or (rest.pop(0),)
        col, value = (rest.pop(0) if place is None else place for place in (given.col, given.value))
        return Roles(rows, col, value)

    def _fitting(self, given: Given) -> Iterator[Roles]:
        wanted = {*given.rows, given.col} - {None}
        holed = [place for place, values in self.measured.items() if np.isnan(values).any() and place not in wanted]
        for value in (holed or list(self.measured))[::-1] if given.value is None else [given.value]:
            keys = [place for place in self.names if place != value and (place in wanted or self._may_be_key(place))]
            keys = [key for key in keys if key in wanted or not self._repeats_one_of(key, keys)][:MOST_KEYS]
            for size in (2, 3):
                choices = [choice for choice in itertools.combinations(keys, size) if wanted <= set(choice)]
                for choice in sorted(choices, key=lambda choice: _repeats([self.labels(key).codes for key in choice])):
                    if self._names_each_line(choice) and (given.value is not None or self._is_alone(value, choice)):
                        choice = self._fewest(choice, wanted)
                        cols = [key for key in choice if key not in given.rows] if given.col is None else [given.col]
                        for col in cols[-1:]:
                            yield Roles(tuple(key for key in choice if key != col), col, value, not wanted)

    def _fewest(self, keys: tuple[int, ...], wanted: set[int | None]) -> tuple[int, ...]:
        """Without a third label that tells no lines apart, as a flag for treatment does beside a region and a year."""
        choices = [*(pair for pair in itertools.combinations(keys, 2) if wanted <= set(pair)), keys]
        return min(choices, key=lambda choice: _repeats([self.labels(key).codes for key in choice]))

    def _may_be_key(self, place: int) -> bool:
        labels = self.labels(place)
        lines = len(labels.codes)
        return 1 < len(labels.names) <= MOSTLY * lines and len(labels.gaps) <= UNLABELLED * lines

    def _repeats_one_of(self, key: int, keys: list[int]) -> bool:
        """Whether an earlier key says the same."""
        return any(np.array_equal(self.labels(key).codes, self.labels(other).codes) for other in keys if other < key)

    def _names_each_line(self, keys: Sequence[int]) -> bool:
        codes = [self.labels(key).codes for key in keys]
        repeats, random = _repeats(codes), np.random.default_rng(0)
        if len(keys) == 2 and all(key not in self.measured or self.names[key].lower() in LABEL_NAMES for key in keys):
            return repeats <= (1 - MOSTLY) * len(codes[0])
        return _repeats(list(map(random.permutation, codes))) >= BEYOND_CHANCE * (repeats + 1)

    def _is_alone(self, value: int, keys: Sequence[int]) -> bool:
        """Whether it is the only measurement that does not just follow from a label."""

        def varies(place: int) -> bool:
            return not any(self.labels(key).determines(self.labels(place)) for key in keys)

        def is_clock(values: np.ndarray) -> bool:
            return bool(np.all((CLOCK[0] < values) & (values < CLOCK[1]) & (values == np.round(values))))

        varying = [place for place in self.measured if place not in keys and varies(place)]
        return ([place for place in varying if not is_clock(self.measured[place])] or varying) == [value]


def _repeats(codes: list[np.ndarray]) -> int:
    """The number of lines whose labels an earlier line has too."""
    joined = functools.reduce(lambda first, second: first * (second.max() + 1) + second, codes)
    return len(joined) - len(np.unique(joined))
