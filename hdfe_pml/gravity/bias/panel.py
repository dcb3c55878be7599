"""A fit's rows as pairs and periods, provided that Weidner and Zylkin's formulas cover it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.analysis.fitted import FittedRows
from hdfe_pml.arrays import Integers
from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.variance.covariance import Ids
from hdfe_pml.variance.sandwich import ModelBased, Robust
from hdfe_pml.variance.scores import Scores

_PURPOSE = "bias_correction()"


class Panel(NamedTuple):
    """Codes for each row, in the blocks' order. The two sides share the numbers of `countries`."""

    exporters: Integers
    importers: Integers
    periods: Integers
    countries: pd.Index
    has_pair_effects: bool

    @property
    def is_home(self) -> Integers:
        """Whether each row is a country's sales to itself."""
        return self.exporters == self.importers


def read_panel(rows: FittedRows, exporter: str, importer: str, time: str | None) -> Panel:
    """Effects and clusters are known by the rows that they join, whatever their columns."""
    scores, model = rows.scores, rows.model
    names = [exporter, importer, *[time] * (time is not None)]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise SpecificationError("exporter, importer and time must name different columns.")
    if rows.estimation.name != "Poisson" or model.weights is not None:
        raise SpecificationError(
            "The correction holds for ppml without weights only. For honest errors in this fit, "
            "use with_vcov(Jackknife(...))."
        )
    if not rows.estimation.names:
        raise SpecificationError("The fit has no slope to correct. Add a regressor.")
    period: Ids = () if time is None else (time,)
    pair, sides = (exporter, importer), [(exporter, *period), (importer, *period)]
    if _count(scores, (*pair, *period)) < scores.nobs:
        raise DataError(
            f"Several rows share one {', '.join(map(str, names))}. Give time= for a panel, and "
            "correct one sector at a time."
        )
    roles = [
        next(
            (
                role
                for role in (*sides, pair)
                if not effect.slopes and _same(scores, effect.ids, role)
            ),
            None,
        )
        for effect in model.effects
    ]
    if None in roles or not set(sides) <= set(roles):
        wanted = " + ".join("^".join(side) for side in sides)
        raise SpecificationError(
            f"The correction needs the effects {wanted}, with or without {'^'.join(pair)}, and no "
            "others. Enter any others, such as border by year, as regressors. Pair effects must "
            "differ by direction."
        )
    if not isinstance(rows.kind, Robust | ModelBased) and not (
        len(rows.kind.units) == 1 and _same(scores, rows.kind.units[0], pair)
    ):
        raise SpecificationError(
            f"The corrected errors are clustered by directed pair, and the fit's are not. Use "
            f'with_vcov(cluster="{"^".join(pair)}") first.'
        )
    (first, ours), (second, theirs) = (scores.row_labels(name, _PURPOSE) for name in pair)
    codes, countries = pd.factorize(np.concatenate([ours, theirs]), sort=True)
    if min(len(ours), len(theirs)) < 3:
        raise DataError("The correction needs at least 3 exporters and 3 importers.")
    periods = scores.row_codes(period, _PURPOSE)
    return Panel(
        codes[first], codes[len(ours) + second], periods, pd.Index(countries), pair in roles
    )


def _count(scores: Scores, ids: Ids) -> int:
    return int(scores.row_codes(tuple(dict.fromkeys(ids)), _PURPOSE).max()) + 1


def _same(scores: Scores, first: Ids, second: Ids) -> bool:
    if set(first) == set(second):
        return True
    return _count(scores, first) == _count(scores, second) == _count(scores, first + second)
