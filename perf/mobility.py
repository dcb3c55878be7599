"""A worker-firm panel whose graph is thin: the hard case for iterative projections."""

import numpy as np
import pandas as pd

_CHANCE_OF_MOVING = 0.05
_LONGEST_MOVE = 20


def simulate_mobility(workers: int, firms: int, years: int, *, seed: int = 0) -> pd.DataFrame:
    """Counts for `count ~ x1 + x2 | worker + firm + year`, sorted by worker and year.

    Firms stand on a ring. Workers seldom move, and then only a few places along it, so two
    distant firms are linked only through a long chain of movers.
    """
    rng = np.random.default_rng(seed)
    employer = np.empty((workers, years), dtype=np.int32)
    employer[:, 0] = rng.integers(firms, size=workers)
    for year in range(1, years):
        employer[:, year] = employer[:, year - 1]
        movers = np.flatnonzero(rng.random(workers) < _CHANCE_OF_MOVING)
        step = rng.integers(1, _LONGEST_MOVE + 1, movers.size) * rng.choice([-1, 1], movers.size)
        employer[movers, year] = (employer[movers, year] + step) % firms

    frame = pd.DataFrame(
        {
            "worker": np.repeat(np.arange(workers, dtype=np.int32), years),
            "firm": employer.ravel(),
            "year": np.tile(np.arange(2000, 2000 + years, dtype=np.int32), workers),
        }
    )
    ability = np.repeat(0.7 * rng.standard_normal(workers), years)
    premium = 0.5 * rng.standard_normal(firms)[employer.ravel()]
    cycle = np.tile(rng.normal(0.02, 0.03, years).cumsum(), workers)
    truth = {"x1": 0.25, "x2": -0.15}
    frame["x1"] = rng.normal(premium)
    frame["x2"] = rng.normal(0.3 * ability)
    index = ability + premium + cycle + sum(slope * frame[x] for x, slope in truth.items())
    frame["count"] = rng.poisson(np.exp(index)).astype(float)
    frame.attrs["truth"] = truth
    return frame
