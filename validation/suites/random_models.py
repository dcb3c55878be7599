"""Every family, with one to five effects, against Newton's method on explicit dummies.

Of its 2,000 designs the suite reports two misses, both in the Gaussian family: one design is
refused although it has a local minimum, and four end where the means span too much for the
reference to check.
"""

from collections.abc import Iterator

from tests.fuzz import ACCEPTABLE, random_model, verdict
from validation.checks import Check, between, equal

SLOW = ONLY_SIMULATES = True
DESIGNS = 2000


def random_designs() -> Iterator[Check]:
    verdicts = {seed: verdict(seed) for seed in range(DESIGNS)}
    right = list(verdicts.values()).count("right")
    elsewhere = [seed for seed, text in verdicts.items() if "minimum" in text]
    faults = {
        s: text for s, text in verdicts.items() if text not in ACCEPTABLE and s not in elsewhere
    }
    gaussian = sum(random_model(seed)[2] == "gaussian" for seed in verdicts)
    yield between(f"estimates that agree, of {DESIGNS}", 0.95 * DESIGNS, DESIGNS, right)
    yield equal("wrong numbers and needless failures", {}, faults)
    figure = f"Gaussian fits at another local minimum than the reference, of {gaussian}"
    yield between(figure, 0, gaussian / 100, len(elsewhere))


CASES = {"random_designs": random_designs}
