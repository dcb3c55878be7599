"""The tables that users hold, as pandas frames of just the columns needed."""

import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Floats, Integers, Mask
from hdfe_pml.design.memo import current_memo
from hdfe_pml.design.r_syntax import is_lag
from hdfe_pml.errors import DataError, SpecificationError, listed, plural, unknown_name, warn
from hdfe_pml.reading import DataFile

# A pandas, Polars, Arrow or Dask table, a file's path, or a `DataFile`.
UserData: TypeAlias = Any
_Stamp = list[tuple[str, int, int]]  # each file's name, size and time of change

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Table:
    """A pandas frame, a file, or anything that narwhals reads. It is never changed."""

    source: UserData
    _read: dict[str, pd.Series] = field(default_factory=dict)  # from a file, so far
    _stamps: list[_Stamp] = field(default_factory=list)  # of the file, at each reading
    respelt: dict[str, str] = field(default_factory=dict)  # names typed in another letter case

    @classmethod
    def of(cls, data: UserData) -> "Table":
        """Hold the data as they are now. Values are copied only where an edit would reach them."""
        if isinstance(data, Table):
            return data
        if (memo := current_memo.get()).table is not None and data is memo.data:
            return memo.table
        if isinstance(data, pd.DataFrame):
            held = data.copy(deep=not _COPIES_ON_WRITE)
            held.index = data.index.copy(deep=not _COPIES_ON_WRITE)
            return cls(held)
        if isinstance(data, str | os.PathLike):
            return cls(DataFile(os.path.abspath(os.path.expanduser(data))))
        if isinstance(data, DataFile):
            return cls(data)
        if _is_dask_frame(data):
            return cls(data)
        import narwhals

        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            return cls(frame.collect().to_native())
        if isinstance(frame, narwhals.DataFrame):
            return cls(frame.clone().to_native())
        raise DataError(
            f"The data are a {type(data).__name__}. Pass a pandas, Polars or Arrow table, or the "
            "path of a file."
        )

    @property
    def root(self) -> "Table":
        """The user's own table, beneath any derived columns."""
        return self.origin.root if isinstance(self, Workspace) else self

    @property
    def is_distributed(self) -> bool:
        """Whether it is a Dask frame, which is never collected."""
        return _is_dask_frame(self.source)

    def names(self) -> list[Any]:
        """The columns, and for pandas and Dask the named levels of the index."""
        if self.is_distributed or isinstance(self.source, pd.DataFrame):
            names, index = list(self.source.columns), self.source.index
            levels = [index.name] if self.is_distributed else index.names
            return names + [n for n in levels if n is not None and n not in names]
        if isinstance(self.source, DataFile):
            return self.source.columns()
        import narwhals

        return narwhals.from_native(self.source).columns

    def headers(self, columns: Iterable[str], ids: Collection[str] = ()) -> dict[str, str]:
        """The header that each name stands for. The caller reports those in another letter case."""
        names = self.names()
        headers = {name: header_of(name, names) or name for name in columns}
        require_columns(list(headers.values()), names)
        spellings: dict[str, str] = {}
        for name, header in headers.items():
            other = spellings.setdefault(header, name)
            if other != name and not (other in ids and name in ids):
                raise SpecificationError(
                    f"{other!r} and {name!r} would both be the column {header!r}. Spell it one "
                    "way, or add the other column to the data."
                )
        self.respelt.update({name: header for name, header in headers.items() if name != header})
        return headers

    def load(
        self, columns: Sequence[str], ids: Collection[str] = (), numbers: Collection[str] = ()
    ) -> pd.DataFrame:
        """These columns, on the table's own index. Files are told which are ids and numbers.

        Warns of a header in another letter case, unless it is already in `respelt`.
        """
        if self.is_distributed:
            raise not_on_dask(f"This needs {', '.join(columns)} in memory, and so")
        reported = dict(self.respelt)
        headers = self.headers(columns, ids)
        for note in case_notes(self.respelt, [n for n in headers if reported.get(n) != headers[n]]):
            warn(note)
        wanted = list(dict.fromkeys(headers.values()))
        if isinstance(self.source, DataFile):
            self._stamps.append(_stamp(Path(self.source.path).expanduser()))
            if self._stamps[-1] != self._stamps[0]:
                raise DataError(
                    f"{self.source.path} has changed since the fit. Fit the model again."
                )
            ids, numbers = ([headers.get(name, name) for name in role] for role in (ids, numbers))
            frame = _read_once(self.source, wanted, ids, numbers)
            for header in wanted:  # read again as an id, a regressor could have another type
                self._read.setdefault(header, frame[header])
        elif isinstance(self.source, pd.DataFrame):
            frame = self.source
        else:
            frame = _from_arrow(self.source, wanted)
        series = {
            name: frame[header] if header in frame else frame.index.get_level_values(header).array
            for name, header in headers.items()
        }
        return pd.DataFrame(series, index=frame.index, copy=False)

    def index(self) -> pd.Index:
        """Of the rows."""
        first = [name for name in self.names() if isinstance(name, str)][:1]
        return (
            self.source.index
            if isinstance(self.source, pd.DataFrame)
            else self.load(first, first).index
        )

    def snapshot(self) -> UserData:
        """Data to store. Of a file, which may change or go, the columns that were read."""
        if self.is_distributed:
            raise not_on_dask("Pickling a fit with its data, unlike fit.save or fit.without_data,")
        return pd.DataFrame(self._read) if isinstance(self.source, DataFile) else self.source


@dataclass(frozen=True)
class Workspace(Table):
    """`source` holds derived columns. Any other column comes from `origin` on demand."""

    origin: Table = field(kw_only=True)

    def names(self) -> list[Any]:
        """The derived columns as well as the user's."""
        return [*self.source, *(name for name in self.origin.names() if name not in self.source)]

    def load(
        self, columns: Sequence[str], ids: Collection[str] = (), numbers: Collection[str] = ()
    ) -> pd.DataFrame:
        """These columns, on the table's own index."""
        frame = self.source
        if others := [name for name in columns if name not in frame]:
            roles = (set(role) & set(others) for role in (ids, numbers))
            loaded = same_length(self._from_origin(others, *roles), frame)
            frame = frame.assign(**{name: loaded[name].array for name in others})
        return pd.DataFrame({name: frame[name] for name in columns}, frame.index, copy=False)

    def _from_origin(self, columns: list[str], *roles: Collection[str]) -> pd.DataFrame:
        return self.origin.load(columns, *roles)


def same_length(loaded: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Columns that were read after a fit, provided that they still match its rows."""
    if len(loaded) != len(fitted):
        raise DataError("The data have changed since the fit. Fit the model again.")
    return loaded


def _read_once(
    file: DataFile, wanted: list[str], ids: Collection[str], numbers: Collection[str]
) -> pd.DataFrame:
    """Only the columns that no other model of a `fit_many` has read in the same role."""
    memo = current_memo.get()
    if memo.values is None or not wanted:
        return file.read(wanted, ids=ids, numbers=numbers)
    keys = {name: ("column", str(file.path), name, name in ids, name in numbers) for name in wanted}
    if new := [name for name in wanted if keys[name] not in memo.values]:
        read = file.read(new, ids=set(ids) & set(new), numbers=set(numbers) & set(new))
        memo.values.update({keys[name]: read[name] for name in new})
    return pd.DataFrame({name: memo.values[keys[name]] for name in wanted}, copy=False)


def _stamp(path: Path) -> _Stamp:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _is_dask_frame(data: object) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def not_on_dask(what: str) -> SpecificationError:
    """The error for work that would have to bring the rows to the client."""
    return SpecificationError(
        f"{what} is not available for a Dask frame. If the data fit in memory, pass "
        "`frame.compute()` instead."
    )


def header_of(name: str, names: Sequence[Hashable]) -> str | None:
    """The name itself if it is there, or else the only header that differs from it in case."""
    if name in names:
        return name
    matches = [n for n in names if isinstance(n, str) and n.lower() == str(name).lower()]
    if len(set(matches)) > 1:
        raise SpecificationError(
            f"There is no column {name!r}, and several differ from it only in letter case: "
            f"{listed(matches)}. Spell it as one of them."
        )
    return matches[0] if matches else None


def case_notes(respelt: Mapping[str, str], names: Iterable[str]) -> list[str]:
    """Says which of these names were matched to a header in another letter case."""
    pairs = [f"{respelt[name]!r} for {name!r}" for name in dict.fromkeys(names) if name in respelt]
    return [f"Matched columns in another letter case: {', '.join(pairs)}."] if pairs else []


def require_columns(columns: Sequence[str], names: Sequence[Hashable]) -> None:
    """Each must be there exactly once."""
    for name in columns:
        count = names.count(name)
        if count == 0 and name in map(str, names):
            raise DataError(f"The column {name} is not named by a string. Rename it.")
        if count == 0 and is_lag(name):
            raise SpecificationError(
                f"{name} is a lag, lead or difference, which cannot be taken here. Add it to the "
                "data as a column, and use that column in the fit too."
            )
        if count == 0:
            raise unknown_name("column", name, map(str, names))
        if count > 1:
            raise DataError(
                f"The data have {count} columns named {name!r}. Rename or drop the others."
            )


def _from_arrow(native: UserData, columns: Sequence[str]) -> pd.DataFrame:
    import narwhals
    import pyarrow as pa

    from hdfe_pml.reading.dictionaries import with_stable_levels

    table = narwhals.from_native(native, eager_only=True)
    series = {}
    for name in columns:
        chosen = table.select(narwhals.nth(table.columns.index(name)))
        dtype = chosen.schema[name]
        if dtype in (narwhals.Int128, narwhals.UInt128):  # Arrow has no such types
            series[name] = pd.Series(chosen[name].to_list(), dtype=object)
            continue
        arrow = native if isinstance(native, pa.Table) else chosen.to_arrow()
        column = arrow.column(name) if dtype == narwhals.Enum else with_stable_levels(arrow, name)
        if pa.types.is_integer(column.type) and column.null_count:  # floats would round ids
            series[name] = pd.Series(pd.arrays.ArrowExtensionArray(column))
        else:
            series[name] = column.to_pandas(date_as_object=False)
    return pd.DataFrame(series, index=pd.RangeIndex(len(table)), copy=False)


def holds_numbers(column: pd.Series) -> bool:
    """Whether the values are numbers, whatever they are stored in. Categoricals are not."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBER_KINDS
    return pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c"


def as_floats(column: pd.Series, role: str) -> Floats:
    """Doubles, NaN where missing. The result may share memory with the column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not holds_numbers(column):
        present = column.dropna()
        strays = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
        strays = strays if len(strays) else present
        example = f", such as {strays.iloc[0]!r}" if len(strays) else ""
        raise DataError(
            f"The {role} {column.name!r} must be numeric, but has text or dates in "
            f"{plural(len(strays), 'row')}{example}. Convert it, for example with pd.to_numeric."
        )
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return np.ascontiguousarray(column.to_numpy(), np.float64)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def as_regressor(column: pd.Series) -> np.ndarray:
    """Without a copy if NumPy holds the numbers, in whichever type."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return column.to_numpy() if is_plain else as_floats(column, "regressor")


def on_rows(column: pd.Series, rows: Integers | None) -> pd.Series:
    """None stands for all rows."""
    return column if rows is None else column.take(rows)


def refuse_numbers_as_text(column: pd.Series) -> None:
    """A stray "." turns a whole column into text, and a formula would make dummies of it."""
    if not (column.dtype == object or pd.api.types.is_string_dtype(column.dtype)):
        return
    values = pd.Series(column.dropna().unique()).astype(str)
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().mean() > 0.5 and not (numbers == numbers.round()).all():
        strays = values[numbers.isna()]
        example = (
            f", beside {plural(int(column.isin(strays).sum()), 'row')} such as {strays.iloc[0]!r}"
            if len(strays)
            else ""
        )
        raise DataError(
            f"The regressor {column.name!r} holds numbers as text{example}. Convert it, for "
            f"example with pd.to_numeric, or write C({column.name}) for dummies."
        )


def is_finite(column: pd.Series) -> bool:
    """A quick test that passes most columns of numbers with nothing missing or infinite."""
    dtype = column.dtype
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return False
    with np.errstate(all="ignore"):
        return dtype.kind != "f" or bool(np.isfinite(column.to_numpy().sum()))


def missing_in(column: pd.Series) -> Mask | None:
    """Where the column is missing, or None if nowhere."""
    dtype = column.dtype
    if not isinstance(dtype, np.dtype) and dtype.kind == "f":  # these can hold both NA and NaN
        missing = np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    else:
        missing = column.isna().to_numpy(dtype=bool)
    return missing if missing.any() else None


def for_formulas(column: pd.Series) -> pd.Series:
    """In a type on which arithmetic and dummies behave."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if holds_numbers(column):
        if (not isinstance(column.dtype, np.dtype) or column.dtype == object) and column.hasnans:
            return pd.Series(as_floats(column, "column"), column.index, name=column.name)
        if column.dtype == object:
            column = column.infer_objects()
        if column.dtype.kind in "uO" and len(column) and 2**63 <= abs(column).max() < np.inf:
            return column  # as labels, such long integers must stay exact
        # Narrow integers would overflow in x**2, and single precision would lose digits in logs.
        return column.astype(
            {"b": bool, "i": np.int64, "u": np.int64}.get(column.dtype.kind, float)
        )
    return column if column.dtype.kind in "mM" or column.dtype == "str" else column.astype(object)
