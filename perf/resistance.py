"""Time the resistances of 1,000 regions, from a long table. The target is one second."""

from time import perf_counter

import numpy as np
import pandas as pd

import hdfe_pml as hp


def regions(count: int, border: float, seed: int = 0) -> pd.DataFrame:
    """Regions on a square, with unbalanced trade. `border` multiplies openness abroad."""
    rng = np.random.default_rng(seed)
    places, output = rng.random((count, 2)), rng.lognormal(0, 2, count)
    spending = output * rng.lognormal(0, 0.1, count)
    spending *= output.sum() / spending.sum()
    sellers, buyers = np.indices((count, count)).reshape(2, -1)
    distance = 0.01 + np.linalg.norm(places[sellers] - places[buyers], axis=1)
    openness = np.where(sellers == buyers, 1, border) / distance
    columns = {"openness": openness, "output": output[sellers], "spending": spending[buyers]}
    return pd.DataFrame({"exporter": sellers, "importer": buyers, **columns})


def time_resistance(border: float, count: int = 1000) -> tuple[float, float]:
    """The best of three times in seconds, and the residual."""
    table, times = regions(count, border), []
    for _ in range(3):
        start = perf_counter()
        found = hp.gravity.solve_resistance(
            table, reference=0, openness="openness", output="output", spending="spending"
        )
        times.append(perf_counter() - start)
    return min(times), found.residual


if __name__ == "__main__":
    for name, border in [("open", 0.1), ("dominant home sales", 1e-3), ("near autarky", 1e-9)]:
        seconds, residual = time_resistance(border)
        print(f"1,000 regions, {name}: {seconds:.2f} s, residual {residual:.1e}")
