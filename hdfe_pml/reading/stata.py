"""Stata's .dta files, with values as Stata computes with them."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from hdfe_pml.errors import DataError
from hdfe_pml.reading.formats import unreadable
from hdfe_pml.reading.options import Options, option

CHUNK_CELLS = 1 << 23


class StataFile:
    """The variables of a .dta file. `content` is the decompressed file."""

    def __init__(self, path: Path, content: Path, options: Options) -> None:
        self.path = path
        self.content = content
        self.encoding = options.encoding
        self.metadata = self._load(metadataonly=True)[1]
        self.names: list[str] = list(self.metadata.column_names)

    def read(self, positions: Sequence[int]) -> list[pa.ChunkedArray]:
        """Labelled variables as codes, dates as counts, and .a to .z and "" as missing."""
        names = [self.names[position] for position in positions]
        kinds = self.metadata.readstat_variable_types
        texts = [name for name in names if kinds[name] == "string"]
        columns = self._numbers([name for name in names if name not in texts]) | self._texts(texts)
        return [columns[name] for name in names]

    def value_labels(self) -> dict[str, dict[float, str]]:
        """The labels of each variable's codes, less those of missing values."""
        return {
            name: {code: label for code, label in labels.items() if not isinstance(code, str)}
            for name, labels in self.metadata.variable_value_labels.items()
        }

    def _numbers(self, names: list[str]) -> dict[str, pa.ChunkedArray]:
        """By pandas, which unlike pyreadstat makes no Python object of each number."""
        if not names:
            return {}
        kinds = self.metadata.readstat_variable_types
        types = {name: pa.int64() if "int" in kinds[name] else pa.float64() for name in names}
        chunks: dict[str, list[pa.Array]] = {name: [] for name in names}
        try:
            with pd.read_stata(
                self.content,
                columns=names,
                convert_dates=False,
                convert_categoricals=False,
                compression=None,
                chunksize=max(CHUNK_CELLS // len(self.names), 1),
            ) as reader:
                for frame in reader if self.metadata.number_rows else []:
                    for name in names:
                        chunks[name].append(pa.array(frame[name]).cast(types[name]))
            if sum(map(len, chunks[names[0]])) != self.metadata.number_rows:
                raise ValueError("it has fewer rows than its header says")
        except (ValueError, struct.error) as error:
            raise unreadable(self.path, error) from error
        return {name: pa.chunked_array(chunks[name], types[name]) for name in names}

    def _texts(self, names: list[str]) -> dict[str, pa.ChunkedArray]:
        """By pyreadstat, which unlike pandas takes an encoding."""
        values = self._load(usecols=names)[0] if names else {}
        return {
            name: pa.chunked_array([[text or None for text in values.pop(name)]], pa.string())
            for name in names
        }

    def _load(self, **arguments: Any) -> Any:
        try:
            return pyreadstat.read_dta(
                str(self.content), encoding=self.encoding, output_format="dict", **arguments
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise DataError(
                    f"The text in {self.path} cannot be decoded ({error}). Name its encoding, as "
                    f"in {option('encoding', 'cp1252')}."
                ) from error
            raise unreadable(self.path, error) from error
