"""Made-up hourly sensors. Compiling is most of the time, so the tests of series share this one shape."""

import numpy as np
from scipy.signal import lfilter

SERIES, TIMES = 6, 336


def sensors(seed=0):
    """A daily wave, a slow common factor, and noise of deviation 0.1."""
    random = np.random.default_rng(seed)
    wave = np.sin(2 * np.pi * (np.arange(TIMES) / 24 + random.random((SERIES, 1))))
    factor = lfilter([0.2], [1, -0.9], random.normal(size=TIMES))
    return wave + random.normal(size=(SERIES, 1)) * factor + 0.1 * random.normal(size=(SERIES, TIMES))


def gaps(seed=0, length=8, shared=False):
    lots = np.random.default_rng(100 + seed).random((1 if shared else SERIES, TIMES // length))
    return np.broadcast_to(np.repeat(lots < 0.2, length, 1), (SERIES, TIMES))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))
