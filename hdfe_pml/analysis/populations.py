"""The rows that margins average, and the values that they give some columns."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.analysis.combinations import sorted_by_label
from hdfe_pml.arrays import Floats
from hdfe_pml.design.dataset import index_of
from hdfe_pml.design.subsets import chosen_rows
from hdfe_pml.errors import DataError, SpecificationError, is_number, listed, unknown_name
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.runtime.passes import joined

MOST_LEVELS = 2_000


def populations_of(
    estimation: Estimation, over: str | Sequence[str] | None, subset: object
) -> tuple[list[str], dict[tuple[Any, ...], Floats]]:
    """The columns of `over`, and for each of their combinations the rows' shares in its average."""
    dataset, rows = estimation.dataset, joined(estimation.blocks.field("rows"))
    weights = estimation.user_weights()
    if subset is not None:
        weights = weights * chosen_rows(dataset.table, subset)[rows]
        if not weights.any():
            raise DataError("The subset has none of the rows that the fit used. Widen it.")
    if over is None:
        return [], {(): weights / weights.sum()}
    names = [over] if isinstance(over, str) else over
    if (
        not isinstance(names, list | tuple)
        or not names
        or not all(isinstance(n, str) for n in names)
    ):
        raise SpecificationError(f"over must name a column, or be a list of names, not {over!r}.")
    names = list(dict.fromkeys(names))
    frame = dataset.local_table("margins()", names).source[names].take(rows)
    is_used = (weights > 0) & frame.notna().all(axis=1).to_numpy()
    codes, levels = index_of(frame[is_used]).factorize()
    if not 0 < len(levels) <= MOST_LEVELS:
        raise DataError(
            f"over={over!r} has {len(levels):,} levels in these rows, and must have from 1 to "
            f"{MOST_LEVELS:,}. Use another column."
        )
    populations = {}
    for level, code in sorted_by_label(pd.Series(range(len(levels)), levels)).items():
        shares = np.zeros(len(weights))
        shares[is_used] = weights[is_used] * (codes == code)
        populations[level if len(names) > 1 else (level,)] = shares / shares.sum()
    return names, populations


def grid_of(at: Mapping[str, object] | None, frame: pd.DataFrame) -> list[dict[str, object]]:
    """Every combination of the values."""
    if at is not None and not isinstance(at, Mapping):
        raise SpecificationError('at must map columns to values, as in {"tariff": [0, 0.1]}.')
    choices = {}
    for name, given in (at or {}).items():
        if name not in frame:
            raise unknown_name("variable among the regressors", name, frame.columns)
        values: Any = given if pd.api.types.is_list_like(given) else [given]
        choices[name] = list(values)
        if not choices[name] or any(map(pd.api.types.is_list_like, choices[name])):
            raise SpecificationError(f"at must give {name!r} a value, or a flat list of values.")
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def constant_column(column: pd.Series, value: object, holds_any_number: bool) -> Any:
    """One value in every row. A category must be among the column's."""
    if holds_any_number:
        if not is_number(value):
            raise SpecificationError(f"at must give {column.name!r} numbers, not {value!r}.")
        return np.full(len(column), float(value))
    matches = np.flatnonzero((column == value).to_numpy(bool))
    if not len(matches):
        raise SpecificationError(
            f"{column.name!r} has no level {value!r} in the rows used. Choose from "
            f"{listed(column.drop_duplicates())}."
        )
    return column.array.take(np.full(len(column), matches[0]))
