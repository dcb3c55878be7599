"""Predictions, effects and sample reasons, as tables that merge back onto the input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

import hdfe_pml as hp
from hdfe_pml.analysis.prediction import PREDICTIONS, RESIDUALS
from hdfe_pml.cli.commands import option, refuse, switch
from hdfe_pml.cli.console import tell
from hdfe_pml.cli.frames import to_arrow, unused_name
from hdfe_pml.cli.options import Text, Texts
from hdfe_pml.cli.outputs import FRAME_SUFFIXES, Outputs
from hdfe_pml.design.tables import require_columns
from hdfe_pml.errors import DataError, SpecificationError, require_choice
from hdfe_pml.results.fit import rows_of

Ids = Annotated[
    Texts, option("A further column to copy into saved rows. May repeat.", "COLUMN", "--id")
]


@dataclass(frozen=True)
class SaveOptions:
    """Saving (.csv or .parquet)."""

    save_predictions: Annotated[Text, option("Predictions for each input row.", "PATH")] = None
    predict: Annotated[
        Texts, option(f"Which: {', '.join(PREDICTIONS)} (default mu). May repeat.", "KIND")
    ] = None
    residual: Annotated[
        Texts, option(f"Add residuals: {', '.join(RESIDUALS)}. May repeat.", "KIND")
    ] = None
    intervals: Annotated[bool, switch("--intervals", "Add the error and limits of mu.")] = False
    save_effects: Annotated[Text, option("The value of each level of each effect.", "PATH")] = None
    save_sample: Annotated[Text, option("Whether each row was used, or why not.", "PATH")] = None
    id: Ids = None

    def claim(self, outputs: Outputs, file: hp.DataFile, saves_other_rows: bool = False) -> None:
        """Check all that can be checked before the fit."""
        if self.save_predictions is None:
            refuse(
                "without --save-predictions",
                predict=self.predict,
                residual=self.residual,
                intervals=self.intervals,
            )
            if self.save_sample is None and not saves_other_rows:
                refuse("unless rows are saved, as by --save-predictions", id=self.id)
        for kind in self.predict or ():
            require_choice("--predict", kind, PREDICTIONS)
        for kind in self.residual or ():
            require_choice("--residual", kind, RESIDUALS)
        outputs.claim("--save-predictions", self.save_predictions, FRAME_SUFFIXES)
        outputs.claim("--save-effects", self.save_effects, FRAME_SUFFIXES)
        outputs.claim("--save-sample", self.save_sample, FRAME_SUFFIXES)
        if self.id:
            require_columns(self.id, file.columns())

    def tables(
        self, fit: hp.Fit, file: hp.DataFile, level: float, **others: pd.DataFrame
    ) -> dict[str, Any]:
        """By flag, what to write. `others` are further values by row, as `save_x=frame`."""
        by_row = {f"--{name.replace('_', '-')}": frame for name, frame in others.items()}
        if self.save_predictions is not None:
            columns = {kind: fit.predict(kind=kind) for kind in self.predict or ["mu"]}
            columns |= {f"{kind}_residual": fit.resid(kind) for kind in self.residual or ()}
            if self.intervals:
                limits = fit.predict_interval(level=level).drop(columns="estimate")
                columns |= dict(limits.add_prefix("mu_").items())
            by_row["--save-predictions"] = pd.DataFrame(columns)
        if self.save_sample is not None:
            by_row["--save-sample"] = fit.sample.to_frame("sample")
        tables = {}
        if by_row:
            ids = read_ids(file, [*rows_of(fit, "Saving rows").model.ids, *(self.id or ())])
            tables = {flag: with_ids(frame, ids) for flag, frame in by_row.items()}
        if self.save_effects is not None:
            tables["--save-effects"] = _effects(fit)
        return tables


def read_ids(file: hp.DataFile, names: Sequence[str]) -> pd.DataFrame:
    """Those that are in the file: a Stata command may have derived others."""
    present = set(file.columns())
    names = [name for name in dict.fromkeys(names) if name in present]
    return file.read(names, ids=names) if names else pd.DataFrame()


def with_ids(values: pd.DataFrame, ids: pd.DataFrame) -> Any:
    """`row` counts the data rows from 1, as Stata's `_n` does."""
    if len(ids.columns) and len(ids) != len(values):
        raise DataError("The input file changed during the fit. Run the command again.")
    columns = {name: column.array for name, column in ids.items()}
    for name, column in values.items():
        columns[unused_name(name, columns)] = column.array
    numbers = {unused_name("row", columns): np.arange(1, len(values) + 1)}
    return to_arrow(pd.DataFrame(numbers | columns))


def _effects(fit: hp.Fit) -> Any:
    """One row for each level, with each id in a column of its own."""
    import pyarrow as pa

    effects: Any = fit.fixef()
    if not effects:
        raise SpecificationError("--save-effects does not apply to a model without fixed effects.")
    tell(f"Note: {effects.note}")
    ids = list(dict.fromkeys(name for values in effects.values() for name in values.index.names))
    effect, value = unused_name("effect", ids), unused_name("value", ids)
    parts = [
        to_arrow(values.rename(value).reset_index().assign(**{effect: name}))
        for name, values in effects.items()
    ]
    return pa.concat_tables(parts, promote_options="permissive").select([effect, *ids, value])
