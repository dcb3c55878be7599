"""A user's choice of rows."""

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Mask
from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.regressors import formula_frame
from hdfe_pml.design.rows import union
from hdfe_pml.design.tables import Table, missing_in
from hdfe_pml.errors import SpecificationError


def chosen_rows(table: Table, subset: object) -> Mask:
    """From a condition, or from True or False for each row. Where it is missing, False."""
    if isinstance(subset, str):
        condition = Expression.parse(subset.strip().removeprefix("~").strip())
        frame = table.load(condition.variables)
        gaps = union(missing_in(frame[name]) for name in condition.variables)
        rows = np.arange(len(frame)) if gaps is None else np.flatnonzero(~gaps)
        chosen = np.zeros(len(frame), bool)
        chosen[rows] = _flags(
            condition.evaluate(formula_frame(frame, frame.columns, rows)), len(rows)
        )
        return chosen
    index = table.load(table.names()[:1]).index
    if isinstance(subset, pd.Series) and not subset.index.equals(index):
        raise SpecificationError(
            "The subset's index is not the data's. Make it from the same rows."
        )
    return _flags(subset, len(index))


def _flags(values: object, length: int) -> Mask:
    flags = pd.Series(values if np.ndim(values) == 1 else [])  # type: ignore[arg-type]
    if len(flags) != length or not flags.dropna().isin([0, 1]).all():
        raise SpecificationError(
            'subset must be a condition such as "year > 2001", or True or False for each row of '
            "the data."
        )
    return np.asarray(flags.astype("boolean").fillna(False), bool)
