"""Seeded designs for the tests."""

import numpy as np
import pandas as pd

STRUCTURES = {
    "none": [],
    "one": ["a"],
    "two": ["a", "b"],
    "three": ["a", "b", "c"],
    "four": ["a", "b", "c", "d"],
    "nested": ["coarse", "a", "b"],
    "disconnected": ["a^island", "b^island"],
    "interacted": ["a^c", "b^c", "a^b"],
}


def random_panel(seed, rows=400, levels=9):
    """Counts with over-dispersion, several crossed ids, and columns for every role."""
    rng = np.random.default_rng(seed)
    sizes = {"a": levels, "b": levels - 2, "c": 3, "d": 4, "island": 3, "g": 25, "h": 12}
    frame = pd.DataFrame({name: rng.integers(0, size, rows) for name, size in sizes.items()})
    frame["coarse"] = frame["a"] // 3
    shocks = sum(rng.normal(0, 0.5, sizes[name])[frame[name]] for name in "abc")
    frame["x1"] = rng.normal(size=rows) + shocks
    frame["x2"] = (rng.random(rows) < 0.4).astype(float)
    frame["t"] = rng.integers(1990, 2010, rows)
    frame["u"] = rng.normal(size=rows)
    frame["w"] = rng.uniform(0.2, 3, rows)
    frame["n"] = rng.integers(1, 4, rows)
    frame["off"] = rng.normal(0, 0.3, rows)
    mean = np.exp(0.6 + 0.3 * frame["x1"] - 0.4 * frame["x2"] + shocks)
    frame["y"] = rng.poisson(mean * rng.gamma(3, 1 / 3, rows)).astype(float)
    return frame


def separation_design(seed):
    """A small design that is often separated, in one or more of the ways there are."""
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(8, 90))
    effects = [f"id{j}" for j in range(rng.integers(0, 4))]
    frame = pd.DataFrame(
        {name: rng.integers(0, rng.integers(2, 3 + rows // 4), rows) for name in effects},
        index=range(rows),
    )
    y = rng.integers(1, 6, rows) * (rng.random(rows) < rng.uniform(0.15, 0.85))
    y[:2] = 1, 2
    frame["y"], zero = y.astype(float), y == 0
    columns = []
    for _ in range(rng.integers(0, 5)):
        kind = rng.choice(["dummy", "integer", "normal", "one sign", "both signs"])
        if kind == "dummy":
            column = (rng.random(rows) < 0.15).astype(float)
        elif kind == "integer":
            column = rng.integers(-2, 3, rows).astype(float)
        elif kind == "normal":
            column = rng.normal(size=rows)
        else:  # collinear with earlier columns and the effects, except on some zero rows
            low = 0 if kind == "one sign" else -2
            column = zero * rng.integers(low, 3, rows) * (rng.random(rows) < 0.3) * 1.0
            for other in columns:
                column = column + rng.integers(-1, 2) * other
            for name in effects:
                column = column + rng.integers(0, 2) * rng.integers(-2, 3, rows + 3)[frame[name]]
        columns.append(column)
    scaled = rng.random() < 0.5
    for position, column in enumerate(columns):
        frame[f"x{position}"] = column * (10.0 ** rng.integers(-8, 9) if scaled else 1)
    if effects and rng.random() < 0.25:
        frame["t"] = rng.integers(0, 4, rows)
        effects[-1] += rng.choice(["[t]", "[[t]]"])
    return frame, [f"x{position}" for position in range(len(columns))], effects


def chain(levels, seed=0):
    """Workers who each link one firm to the next: as barely connected as a graph can be."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(levels), 4)
    firm = worker + np.tile([0, 0, 1, 1], levels)
    x = rng.normal(size=len(worker)) + 3 * np.sin(firm / 40)
    y = rng.gamma(4, np.exp(0.3 * x + rng.normal(0, 1, levels + 1)[firm]))
    return pd.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm})
