"""A data file, and how to read it."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hdfe_pml.errors import DataError, SpecificationError
from hdfe_pml.reading.formats import unpacked, unreadable
from hdfe_pml.reading.options import Options, given

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class DataFile(Options):
    """A local CSV, Parquet, Feather, Stata or Excel file, with what cannot be told from it.

    An option left as None is detected. One that does not apply to the format is refused.

    Args:
        path: Of a file, or of a folder of Parquet files.
        encoding: Of a text or Stata file, such as `"cp1252"`.
        delimiter: One character, or `"tab"` or `"space"`.
        decimal: The decimal mark.
        thousands: The thousands mark, or `""` for none.
        header_row: The line or row with the column names, counting from 1.
        footer_rows: How many rows at the end are not data, not counting blank ones.
        sheet: A name, or a position counting from 1.
        missing: Further values that mean missing, in every column.
    """

    path: str | os.PathLike[str]

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or not os.fspath(self.path):
            raise SpecificationError(f"path must name a file, not {self.path!r}.")
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", str(self.path)):
            raise DataError(f"{self.path} is not a local path. Download the file first.")
        super().__post_init__()

    def __repr__(self) -> str:
        options = "".join(f", {name}={getattr(self, name)!r}" for name in given(self))
        return f"DataFile({os.fspath(self.path)!r}{options})"

    def columns(self) -> list[str]:
        """The names in the header, in order."""
        from hdfe_pml.reading.frames import open_source

        with open_source(self._existing_path(), self) as source:
            return [name for name in source.names if name]

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        ids: Collection[str] = (),
        numbers: Collection[str] = (),
    ) -> pd.DataFrame:
        """The named columns, or all. The rows are the same whichever are named.

        `ids` are identifiers, whose distinct codes stay distinct. `numbers` must be numeric.
        """
        from hdfe_pml.reading.frames import read_frame

        for argument, names in {"columns": columns, "ids": ids, "numbers": numbers}.items():
            if isinstance(names, str):
                raise SpecificationError(f"{argument} must be a list of names: [{names!r}].")
        return read_frame(self._existing_path(), self, columns, ids, numbers)

    def value_labels(self) -> dict[str, dict[float, str]]:
        """For a Stata file, each labelled column's labels by code. Empty for other formats."""
        from hdfe_pml.reading.frames import checked_format

        path = self._existing_path()
        if checked_format(path, self) != "Stata":
            return {}
        from hdfe_pml.reading.stata import StataFile

        with unpacked(path) as content:
            return StataFile(path, content, self).value_labels()

    def _existing_path(self) -> Path:
        path = Path(os.path.expanduser(self.path))
        try:
            if path.is_file() or path.is_dir():
                return path
            if path.exists():
                raise DataError(f"{path} is a pipe or a device. Save the data to a file first.")
            neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
        except OSError as error:
            raise unreadable(path, error) from error
        nearest = difflib.get_close_matches(path.name, neighbours, n=1, cutoff=0.7)
        remedy = f"Did you mean {nearest[0]!r}?" if nearest else "Check the path."
        raise DataError(f"There is no file {path.absolute()}. {remedy}")
