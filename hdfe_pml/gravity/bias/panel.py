"""A fit's rows as pairs and periods, provided that Weidner and Zylkin's formulas cover it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.analysis.fitted import FittedRows
from hdfe_pml.arrays import Integers
from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.variance.covariance import Ids
from hdfe_pml.variance.relations import absorbs_just, country_codes, is_same
from hdfe_pml.variance.sandwich import ModelBased, Robust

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
    if rows.estimation.name != "Poisson" or scores.is_instrumented or model.weights is not None:
        raise SpecificationError(
            "The correction holds for ppml without weights only. For honest errors in this fit, "
            "use with_vcov(Jackknife(...))."
        )
    if not rows.estimation.names:
        raise SpecificationError("The fit has no slope to correct. Add a regressor.")
    period: Ids = () if time is None else (time,)
    pair, sides = (exporter, importer), [(exporter, *period), (importer, *period)]
    if scores.row_codes((*pair, *period), _PURPOSE).max() + 1 < scores.nobs:
        raise DataError(
            f"Several rows share one {', '.join(map(str, names))}. Give time= for a panel, and "
            "correct one sector at a time."
        )
    has_pair_effects = absorbs_just(scores, [*sides, pair])
    if not has_pair_effects and not absorbs_just(scores, sides):
        wanted = " + ".join("^".join(side) for side in sides)
        raise SpecificationError(
            f"The correction needs the effects {wanted}, with or without {'^'.join(pair)}, and no "
            "others. Enter any others, such as border by year, as regressors. Pair effects must "
            "differ by direction."
        )
    if not isinstance(rows.kind, Robust | ModelBased) and not (
        len(rows.kind.units) == 1 and is_same(scores, rows.kind.units[0], pair)
    ):
        raise SpecificationError(
            f"The corrected errors are clustered by directed pair, and the fit's are not. Use "
            f'with_vcov(cluster="{"^".join(pair)}") first.'
        )
    exporters, importers, countries = country_codes(scores, pair, _PURPOSE)
    if min(len(np.unique(side)) for side in (exporters, importers)) < 3:
        raise DataError("The correction needs at least 3 exporters and 3 importers.")
    periods = scores.row_codes(period, _PURPOSE)
    return Panel(exporters, importers, periods, countries, has_pair_effects)
