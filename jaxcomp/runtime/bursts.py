"""From Python, steps are taken in bursts. Between them it can show progress, write results and answer Ctrl-C."""

import time

SECONDS = 1.0  # Each burst maps its working memory afresh, which can cost as much as a step.
GROWTH = 8  # Steps can get dearer as a run goes on, so a few cheap ones prove little.
MOST_STEPS = 2**30


class Bursts:
    """Chooses the `steps` of the next burst from the pace of the last. If `least` is `most`, the clock has no say."""

    def __init__(self, first: int, least: int = 1, most: int = MOST_STEPS):
        self.steps, self._least, self._most = first, least, most
        self._began = time.perf_counter()

    def begin(self) -> int:
        self._began = time.perf_counter()
        return self.steps

    def end(self, taken: int) -> None:
        affordable = int(taken * SECONDS / max(time.perf_counter() - self._began, 1e-9))
        self.steps = max(self._least, min(affordable, GROWTH * self.steps, self._most))
