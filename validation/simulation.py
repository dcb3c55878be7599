"""What the simulations share."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from math import sqrt
from multiprocessing import get_context

import pandas as pd

NOMINAL = 0.95


def repeated(one_sample: Callable[[int], pd.DataFrame], samples: int) -> pd.DataFrame:
    """The results for each seed, end to end, computed on every core."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return pd.concat(pool.map(one_sample, range(samples), chunksize=10))


def coverage_band(samples: int, shortfall: float = 0.0) -> tuple[float, float]:
    """Three simulation errors on either side of the nominal share, and any shortfall allowed."""
    noise = 3 * sqrt(NOMINAL * (1 - NOMINAL) / samples)
    return round(NOMINAL - shortfall - noise, 3), min(round(NOMINAL + noise, 3), 1)
