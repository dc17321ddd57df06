"""How far a sweep has come, and how long the rest will take."""

import collections
import datetime
import threading
from time import monotonic

from jaxcomp.support.progress import Show


class Meter:
    def __init__(self, left: dict[str, int], total: int, show: Show):
        self._left, self._total, self._show = dict(left), total, show
        self._done: dict[str, int] = collections.Counter()
        self._seconds: dict[str, float] = collections.defaultdict(float)
        self._began = self._updated = monotonic()
        self._lock = threading.Lock()
        show(f"{total - sum(left.values())}/{total} trials" + ", compiling" * any(left.values()))

    def update(self, label: str, count: int) -> None:
        with self._lock:
            now = monotonic()
            if count or label in self._done:  # a solver's first round is its compilation
                self._seconds[label] += now - self._updated
            self._done[label] += count
            self._left[label] -= count
            self._updated, completed = now, self._total - sum(self._left.values())
            seconds = self.seconds_left()
            left = "" if seconds is None else f", about {datetime.timedelta(seconds=round(seconds))} left"
            self._show(f"{completed}/{self._total} trials, {now - self._began:.0f} s{left} ({label})")

    def seconds_left(self) -> float | None:
        """Each solver at its own pace so far, and those that have not begun at the mean pace."""
        paces = {label: self._seconds[label] / done for label, done in self._done.items() if done}
        if not paces:
            return None
        mean = sum(paces.values()) / len(paces)
        return sum(left * paces.get(label, mean) for label, left in self._left.items())
