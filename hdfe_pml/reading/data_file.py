"""A data file, and how to read it."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hdfe_pml.errors import DataError, unknown_name


@dataclass(frozen=True)
class DataFile:
    """A clean local CSV, Parquet, Feather, Stata or Excel file."""

    path: str | os.PathLike[str]

    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self.read().columns)

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        ids: Collection[str] = (),
        numbers: Collection[str] = (),
    ) -> pd.DataFrame:
        """The named columns. Those in `numbers` must be numeric."""
        path = Path(self.path)
        if not path.exists():
            raise DataError(f"There is no file {path}. Check the path.")
        if path.suffix == ".dta":
            frame = pd.read_stata(path, convert_categoricals=False)
        elif path.suffix == ".parquet" or path.is_dir():
            frame = pd.read_parquet(path).reset_index(drop=True)
        elif path.suffix == ".feather":
            frame = pd.read_feather(path)
        elif path.suffix == ".xlsx":
            frame = pd.read_excel(path, engine="calamine")
        else:
            frame = pd.read_csv(path, float_precision="round_trip")
        for name in [*(columns or ()), *ids, *numbers]:
            if name not in frame:
                raise unknown_name("column", name, frame.columns)
        for name in numbers:
            if not pd.api.types.is_numeric_dtype(frame[name]):
                raise DataError(f"Column {name!r} of {path} must hold numbers.")
        return frame if columns is None else frame[list(columns)]

    def value_labels(self) -> dict[str, dict[float, str]]:
        """The labels of a Stata file's codes, by column."""
        if Path(self.path).suffix != ".dta":
            return {}
        import pyreadstat

        return pyreadstat.read_dta(self.path, metadataonly=True)[1].variable_value_labels
