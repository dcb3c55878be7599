"""A user's choice of rows."""

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Mask
from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.tables import Table, Workspace, not_on_dask
from hdfe_pml.errors import SpecificationError

STATA_SUBSET = "if/in"  # no variable can have this name


def chosen_rows(table: Table, subset: object) -> Mask:
    """From a condition, or from True or False for each row. Where it is missing, False."""
    if table.is_distributed:
        raise not_on_dask("A choice of rows other than by a condition in subset=")
    if isinstance(subset, str):
        condition = Expression.of_argument(subset, table.names())
        return where_true(condition, table.load(condition.variables, condition.compared_with_text))
    index = table.index()
    if isinstance(subset, pd.Series) and not subset.index.equals(index):
        raise SpecificationError(
            "The subset's index is not the data's. Make it from the same rows."
        )
    return _flags(subset, len(index))


def with_subset(table: Table, flags: object) -> tuple[Table, str]:
    """The table with these flags as a column, and its name, which describes them."""
    rows, label = chosen_rows(table, flags), getattr(flags, "name", None)
    name = (
        label
        if isinstance(label, str) and "=" in label and label not in table.names()
        else "the rows chosen"
    )
    frame = pd.DataFrame({name: rows}, table.index())
    return Workspace(frame, respelt=table.respelt, origin=table), name


def where_true(condition: Expression, frame: pd.DataFrame) -> Mask:
    """As in R, `x > 0 | z > 0` holds where either side does, even if the other is missing."""
    return _flags(condition.on_all_rows(frame, is_lenient=True), len(frame))


def _flags(values: object, length: int) -> Mask:
    flags = pd.Series(values if np.ndim(values) == 1 else [])  # type: ignore[arg-type]
    if flags.dtype == bool and len(flags) == length:
        return flags.to_numpy(copy=True)
    if len(flags) != length or not flags.dropna().isin([0, 1]).all():
        raise SpecificationError(
            'subset must be a condition such as "year > 2001", or True or False for each row of '
            "the data."
        )
    return np.asarray(flags.astype("boolean").fillna(False), bool)
