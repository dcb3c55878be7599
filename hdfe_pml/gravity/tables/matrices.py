"""Tables with a row for each country: checked, and matched by label and never by position."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Mask
from hdfe_pml.design.tables import Table, as_floats, holds_numbers
from hdfe_pml.errors import DataError, listed, plural
from hdfe_pml.gravity.tables.sources import ByCountry, Data


def country_table(data: Data, name: str, countries: pd.Index | None = None) -> pd.DataFrame:
    """Numbers with a row for each country, in the order of `countries` if given. NaN may remain.

    The labels are a pandas frame's index. In a table without one, they are the first column.
    """
    frame = _labelled(data, name)
    _require_distinct(frame.index, f"rows of {name}")
    _require_distinct(frame.columns, f"columns of {name}")
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(np.float64, copy=True)
    else:
        values = np.array([as_floats(column, f"{name} column") for _, column in frame.items()]).T
    rows = pd.Index(list(frame.index), name=frame.index.name)
    table = pd.DataFrame(values, rows, pd.Index(frame.columns.to_numpy()))
    if countries is None:
        return table
    return table.iloc[_positions(table.index, countries, name)].set_axis(countries)


def positive_values(data: ByCountry, name: str, countries: pd.Index) -> Floats:
    """A positive number for each of these countries. Other countries' are left aside.

    The data are a Series, a mapping or a table of two columns.
    """
    if isinstance(data, Mapping | pd.Series):
        series = pd.Series(data)
        data = series.set_axis(pd.Index(list(series.index))).to_frame(name)
    table = country_table(data, name)
    if table.shape[1] != 1:
        raise DataError(f"{name} has {table.shape[1]} columns of values. Keep one.")
    require_finite(table, name)
    wanted = table.index.isin(countries) | table.index.astype(str).isin(countries.astype(str))
    values = table.iloc[wanted, 0]
    values = values.iloc[_positions(values.index, countries, name)].to_numpy()
    if len(faulty := countries[values <= 0]):
        raise DataError(f"{name} is not positive for {listed(faulty)}. Give levels, not logs.")
    return values


def foreign_matrix(data: Data, name: str, countries: pd.Index) -> pd.DataFrame:
    """Finite numbers for each pair. A country's entry with itself is not needed, and becomes 0."""
    matrix = _square(data, name, countries).mask(np.eye(len(countries), dtype=bool), 0.0)
    require_finite(matrix, name)
    return matrix


def trade_matrix(data: Data, name: str) -> pd.DataFrame:
    """Flows or shares, importer by exporter: none negative, and home sales positive."""
    matrix = _square(data, name)
    values = matrix.to_numpy()
    if len(homeless := matrix.index[~(values.diagonal() > 0)]):
        raise DataError(
            f"{name} has no positive home sales for {listed(homeless)}. Put each country's "
            "purchases from itself (production less exports) on the diagonal, or drop the country."
        )
    refuse_cells(matrix, np.isnan(values), name, "missing", "Write 0 where there is no trade.")
    require_finite(matrix, name)
    refuse_cells(matrix, values < 0, name, "negative", "Give trade in levels, not logs.")
    return matrix


def _positions(
    labels: pd.Index, countries: pd.Index, name: str, other: str = "the trade table"
) -> np.ndarray:
    """Where each country is among `labels`, which must be the same set.

    A file's header is always text, so the label '36' matches the code 36.
    """
    have, want = [_key(label) for label in labels], [_key(label) for label in countries]
    _require_distinct(pd.Index(have), f"labels of {name}")
    absent = [label for label, key in zip(countries, want, strict=True) if key not in have]
    extra = [label for label, key in zip(labels, have, strict=True) if key not in want]
    if absent or extra:
        parts = [f"{listed(absent)} only in {other}"] if absent else []
        parts += [f"{listed(extra)} only in {name}"] if extra else []
        raise DataError(
            f"The countries of {name} and {other} differ: {'; '.join(parts)}. Use the same "
            "labels in both, and keep only the countries that they share."
        )
    return pd.Index(have).get_indexer(want)


def require_finite(
    table: pd.DataFrame, name: str, remedy: str = "Correct or drop those entries."
) -> None:
    """Nothing missing or infinite."""
    refuse_cells(table, ~np.isfinite(table.to_numpy()), name, "missing or infinite", remedy)


def refuse_cells(table: pd.DataFrame, faulty: Mask, name: str, fault: str, remedy: str) -> None:
    """Stop if any cell is marked, and name the first."""
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise DataError(
            f"{name} has {plural(faulty.sum(), f'{fault} value')}, the first in row "
            f"{listed([table.index[row]])}, column {listed([table.columns[column]])}. {remedy}"
        )


def _square(data: Data, name: str, countries: pd.Index | None = None) -> pd.DataFrame:
    """With the same countries in the same order down and across."""
    table = country_table(data, name, countries)
    across = _positions(table.columns, table.index, f"the columns of {name}", "its rows")
    return table.iloc[:, across].set_axis(table.index.rename(None), axis=1)


def _key(label: Hashable) -> str:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def _labelled(data: Data, name: str) -> pd.DataFrame:
    if isinstance(data, np.ndarray | list | tuple):
        raise DataError(
            f"{name} has no labels, and countries are never matched by position. Pass a table, "
            "such as pd.DataFrame(values, index=countries, columns=...)."
        )
    if is_pandas := isinstance(data, pd.DataFrame):
        frame: pd.DataFrame = data
    else:
        table = Table.of(data)
        names = table.names()
        frame = table.load(names, ids=names[:1], numbers=names[1:])
        frame = frame.set_index(names[0]) if names else frame
    if frame.empty:
        raise DataError(f"{name} is empty. It needs a row for each country, with its values.")
    if is_pandas and _rows_are_only_counted(frame):
        if not holds_numbers(frame.iloc[:, 0]):
            return frame.set_index(frame.columns[0])
        raise DataError(
            f"The rows of {name} are numbered, not labelled. Make the countries its index, as "
            "with set_index('country')."
        )
    return frame


def _rows_are_only_counted(frame: pd.DataFrame) -> bool:
    index = frame.index
    return isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0


def _require_distinct(labels: pd.Index, place: str) -> None:
    if isinstance(labels, pd.MultiIndex):
        raise DataError(f"The {place} have several levels of labels. Keep one.")
    if labels.hasnans:
        raise DataError(f"Some {place} have no label. Fill it in, or drop them.")
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique()
        raise DataError(
            f"The {place} repeat {listed(repeated)}. Keep one of each, or pivot a long table."
        )
