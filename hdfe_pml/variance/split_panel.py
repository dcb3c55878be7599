"""The split-panel jackknife for the additive moments (Kwon, Larch, Yoon and Yotov 2026)."""

from collections.abc import Iterator
from copy import copy
from itertools import product

import numpy as np

from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.design.panels import Panel
from hdfe_pml.design.periods import count_periods
from hdfe_pml.errors import ConvergenceError, DataError, SpecificationError
from hdfe_pml.variance.instruments import InstrumentScores
from hdfe_pml.variance.relations import absorbs_just, country_codes

SPLITS = 10  # for the estimate. A bootstrap draw takes one
_PURPOSE = "the split-panel jackknife"


class SplitPanel:
    """Halving the rows of a level doubles its part of the bias, which shows how large that is."""

    def __init__(self, scores: InstrumentScores, panel: Panel, seed: int) -> None:
        self.scores, self.random = scores, np.random.default_rng([seed, 1])
        self.weights, time = scores.estimation.user_weights(), (panel.time,)
        self.units = scores.row_codes(panel.ids, _PURPOSE)
        sides: list[tuple[str, ...]] = [(name, *time) for name in panel.ids]
        schemes = {"units": [panel.ids, time]}
        schemes |= {"countries": sides, "pairs": [*sides, panel.ids]} if len(sides) == 2 else {}
        scheme = next(
            (name for name, terms in schemes.items() if absorbs_just(scores, terms)), None
        )
        if scheme is None:
            raise SpecificationError(
                "The split-panel jackknife needs effects by unit and by period, or by "
                "exporter-period and importer-period with or without pairs, as panel_id names "
                'them. For others, use method="control_function".'
            )
        self.scheme = scheme
        codes, labels = scores.row_labels(panel.time, _PURPOSE)
        ranks = np.argsort(np.argsort(count_periods(labels, panel.time)[0]))[codes]
        if scheme != "countries" and len(labels) < 4:
            raise DataError(
                'The jackknife needs 4 periods, to halve. Use method="control_function".'
            )
        # With an odd number of periods, the middle one is in both halves.
        self.halves = [ranks < (len(labels) + 1) // 2, ranks >= len(labels) // 2]
        if scheme != "units":
            self.sides = self._countries(panel)

    def _countries(self, panel: Panel) -> tuple[Integers, Integers]:
        exporters, importers, _ = country_codes(self.scores, panel.ids, _PURPOSE)
        if (exporters == importers).any():
            raise DataError(
                "The split-panel jackknife does not hold with home sales, which two of its four "
                'panels would lack. Leave them out, or use method="control_function".'
            )
        return exporters, importers

    def corrected(self, weights: Floats, whole: Floats) -> Floats:
        """From one random split. `whole` is the estimate at these weights."""
        parts = list(self._cross_sections(weights))

        def mean(panels: list[Floats]) -> Floats:
            return np.asarray(np.mean([self.scores.redrawn(panel) for panel in panels], axis=0))

        if self.scheme == "countries":
            return 2 * whole - mean(parts)
        by_time = mean([weights * half for half in self.halves])
        if self.scheme == "units":
            return 3 * whole - mean(parts) - by_time
        both = mean([part * half for part, half in product(parts, self.halves)])
        return 4 * whole - 2 * mean(parts) - 2 * by_time + both

    def _cross_sections(self, weights: Floats) -> Iterator[Floats]:
        if self.scheme != "units":
            is_first = self.random.permutation(max(side.max() for side in self.sides) + 1) % 2
            quarters = 2 * is_first[self.sides[0]] + is_first[self.sides[1]]
            yield from (weights * (quarters == quarter) for quarter in range(4))
            return
        # A unit that was drawn several times is so many units, which may fall in either half.
        counts = np.zeros(self.units.max() + 1, np.int64)
        counts[self.units] = np.rint(weights / self.weights)
        copies = self.random.permutation(np.repeat(np.arange(len(counts)), counts))
        for half in copies[::2], copies[1::2]:
            yield self.weights * np.bincount(half, minlength=len(counts))[self.units]

    def estimate(self) -> tuple[InstrumentScores, int]:
        """Scores with the corrected coefficients, for a bootstrap, and how many splits failed."""
        estimates, whole = [], self.scores.coefficients
        for _ in range(SPLITS):
            try:
                estimates.append(self.corrected(self.weights, whole))
            except (DataError, ConvergenceError):
                continue
        if not estimates:
            raise DataError('No split of the panel has an estimate. Use method="control_function".')
        scores = copy(self.scores)
        scores.coefficients = np.mean(estimates, axis=0)
        scores.redrawn = lambda weights: self.corrected(weights, self.scores.redrawn(weights))  # type: ignore[method-assign]
        return scores, SPLITS - len(estimates)
