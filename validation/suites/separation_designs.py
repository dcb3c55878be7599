"""The exact separation check, against a dense linear programme and planted separation.

There are 3,000 random designs, and five kinds of separation planted in a million rows.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import hdfe_pml as hp
from tests.oracles import formula, separated_rows
from tests.panels import separation_design
from validation.checks import Check, between, equal, must_fail

SLOW = ONLY_SIMULATES = True
DESIGNS = 3000
EFFECTS = ["exporter^year", "importer^year", "exporter^importer"]


def _flagged(model: str, frame: pd.DataFrame) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.HdfeWarning)
        sample = hp.ppml(model, frame, keep_singletons=True).sample
    return sample.isin(["all_zero", "separated"]).to_numpy()


def random_designs() -> Iterator[Check]:
    wrong = missed_by_levels = separated = 0
    for seed in range(DESIGNS):
        frame, regressors, effects = separation_design(seed)
        expected = separated_rows(frame, regressors, effects)
        wrong += not np.array_equal(_flagged(formula(regressors, effects), frame), expected)
        separated += expected.any()
        in_empty_level = np.zeros(len(frame), bool)
        for effect in effects:
            in_empty_level |= frame.groupby(effect.partition("[")[0])["y"].transform("max") == 0
        missed_by_levels += (expected & ~in_empty_level).any()
    yield between(f"designs with separation, of {DESIGNS}", DESIGNS / 3, DESIGNS, separated)
    yield equal("designs with a row wrongly kept or dropped", 0, wrong)
    yield must_fail(equal("the same, dropping all-zero levels only", 0, missed_by_levels))


def planted() -> Iterator[Check]:
    """Each kind of separation, one at a time, in a three-way panel of a million rows."""
    panel = hp.simulate_gravity(200, 25, ids="integer").rename(columns={"trade": "y"})
    sound = ~_flagged(formula(["rta"], EFFECTS), panel)
    panel = panel[sound].reset_index(drop=True)
    rng = np.random.default_rng(0)
    y, exporter, importer = (panel[name] for name in ("y", "exporter", "importer"))
    early = panel["year"] < panel["year"].median()
    some_zeros = (y == 0) & (rng.random(len(panel)) < 1e-4)
    absorbed = sum(
        rng.normal(size=len(panel))[panel.groupby(effect.split("^")).ngroup()] for effect in EFFECTS
    )
    busiest = (y > 0).groupby(exporter).sum().idxmax()
    low, mine = importer < 100, exporter == busiest
    # The busiest exporter sells to low importers early only, and to high ones late only.
    joint = panel.assign(y=y.mask(mine & (low != early), 0))[~(mine & low & ~early)]
    cases = {
        "one effect": (panel.assign(y=y.mask(mine & early, 0)), [], mine & early),
        "effects jointly": (joint, [], (mine & ~low & early)[joint.index]),
        "one regressor": (panel.assign(x=some_zeros * 1.0), ["x"], some_zeros),
        "two regressors": (
            panel.assign(x=2 * panel["log_tariff"] - some_zeros),
            ["log_tariff", "x"],
            some_zeros,
        ),
        "a regressor with the effects": (panel.assign(x=absorbed + some_zeros), ["x"], some_zeros),
    }
    for kind, (frame, regressors, expected) in cases.items():
        emptied = [
            frame.groupby(effect.split("^"))["y"].transform("max") == 0 for effect in EFFECTS
        ]
        expected = np.logical_or.reduce([expected, *emptied])
        found = _flagged(formula(["rta", *regressors], EFFECTS), frame)
        yield equal(f"{kind}: rows found", int(expected.sum()), int((found & expected).sum()))
        yield equal(f"{kind}: other rows dropped", 0, int((found & ~expected).sum()))


CASES = {"random_designs": random_designs, "planted": planted}
