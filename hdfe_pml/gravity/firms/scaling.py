"""Entry costs from firms' sales, and trade in units that give it a Poisson's two moments."""

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats
from hdfe_pml.design.tables import Table, as_floats
from hdfe_pml.errors import DataError, listed, plural
from hdfe_pml.gravity.arguments import SHAPE, checked_shape
from hdfe_pml.gravity.tables.labels import id_labels
from hdfe_pml.gravity.tables.matrices import positive_values
from hdfe_pml.gravity.tables.sources import ByCountry, Data


def gamma(shape: float) -> float:
    """Expected scaled trade per expected firm (17)."""
    return shape * (shape - 2) / (shape - 1) ** 2


def entry_costs(
    data: Data,
    *,
    importer: str = "importer",
    mean_sales: str = "mean_sales",
    firms: str | None = None,
    exporter: str | None = None,
    shape: float = SHAPE,
) -> pd.Series:
    """Each market's entry cost, the least that a firm must sell there, from mean sales (20).

    Args:
        data: A row for each importer or, with `firms`, for each source observed in it.
        importer: The column of markets.
        mean_sales: The column of sales per firm, in the unit of the trade flows.
        firms: The column of numbers of firms, by which sources are pooled. Zeros are skipped.
        exporter: The column of sources. Give it to leave out home sales, as the paper does.
        shape: The Pareto shape of sales, theta / (sigma - 1).
    """
    shape = checked_shape(shape, above=1)
    ids = [importer] if exporter is None else [importer, exporter]
    numbers = [mean_sales] if firms is None else [mean_sales, firms]
    frame = Table.of(data).load(list(dict.fromkeys(ids + numbers)), ids=ids, numbers=numbers)
    markets = id_labels(frame[importer])
    if firms is None and markets.has_duplicates:
        raise DataError(
            f"There are several rows for {listed(markets[markets.duplicated()].unique())}. Name "
            "the column with the numbers of firms, which weight them, or keep one row each."
        )
    counts = np.ones(len(frame)) if firms is None else _levels(frame[firms], "number of firms")
    used = counts > 0
    if exporter is not None:
        used &= id_labels(frame[exporter]) != markets
    if len(unseen := markets[~markets.isin(markets[used])].unique()):
        raise DataError(
            f"No foreign firm is observed in {listed(unseen)}. Add a source, or drop these markets."
        )
    sales = as_floats(frame[mean_sales], "mean sales")[used]
    if len(faulty := markets[used][~(np.isfinite(sales) & (sales > 0))].unique()):
        raise DataError(
            f"Mean sales are missing or not positive in {listed(faulty)}. Give them in levels, or "
            "drop those rows."
        )
    parts = pd.DataFrame({"sales": sales * counts[used], "firms": counts[used]}, markets[used])
    totals = parts.groupby(level=0).sum()
    costs = totals["sales"] / totals["firms"] * (shape - 1) / shape
    return costs.rename("entry_cost").rename_axis("country")


def scaled_trade(
    data: Data,
    entry_costs: ByCountry,
    *,
    flow: str = "trade",
    importer: str = "importer",
    shape: float = SHAPE,
) -> pd.Series:
    """Each row's flow, scaled so that its mean equals its variance in the finite-firm model.

    Args:
        data: A row for each pair.
        entry_costs: A value for each importer, in the unit of the flows.
        flow: The column of flows.
        importer: The column of buyers.
        shape: The Pareto shape of firms' sales.
    """
    shape = checked_shape(shape, above=2)
    frame = Table.of(data).load([importer, flow], ids=[importer], numbers=[flow])
    codes, markets = id_labels(frame[importer]).factorize()
    costs = positive_values(entry_costs, "entry_costs", markets)
    scaled = scale(_levels(frame[flow], "flow"), costs[codes], shape)
    return pd.Series(scaled, frame.index, name="scaled_trade")


def scale(flows: Floats, costs: Floats, shape: float) -> Floats:
    """Equation (18): flows over expected sales per firm, times gamma."""
    return flows / costs * ((shape - 2) / (shape - 1))


def _levels(column: pd.Series, role: str) -> Floats:
    values = as_floats(column, role)
    if faulty := int(np.count_nonzero(~(np.isfinite(values) & (values >= 0)))):
        raise DataError(
            f"The {role} {column.name!r} is missing, infinite or negative in "
            f"{plural(faulty, 'row')}. Correct or drop them."
        )
    return values
