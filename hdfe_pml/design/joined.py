"""Regressors in several parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_pml.arrays import Integers, Mask
from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.matrix import Column
from hdfe_pml.design.regressors import Encoding, Regressors


@dataclass(frozen=True)
class JoinedRegressors:
    """A row needs the values of all parts, but only the first `fitted` make columns."""

    parts: tuple[Regressors, ...]
    fitted: int

    @property
    def variables(self) -> list[str]:
        """The columns used."""
        return list(dict.fromkeys(name for part in self.parts for name in part.variables))

    @property
    def ids(self) -> list[str]:
        """Those used only for their categories."""
        return [name for part in self.parts for name in part.ids]

    @property
    def expressions(self) -> list[Expression]:
        """The factors of all terms."""
        return [expression for part in self.parts for expression in part.expressions]

    def learn(
        self, frame: pd.DataFrame, rows: Integers | None, has_intercept: bool
    ) -> tuple["JoinedEncoding", list[Column]]:
        """Fix levels and transforms on `rows`, and give the columns."""
        learnt = [part.learn(frame, rows, has_intercept) for part in self.parts[: self.fitted]]
        columns = [column for _, of_part in learnt for column in of_part]
        return JoinedEncoding(tuple(encoding for encoding, _ in learnt)), columns


@dataclass(frozen=True)
class JoinedEncoding:
    """The parts' columns, end to end."""

    parts: Sequence[Encoding]

    @property
    def names(self) -> list[str]:
        """One for each column."""
        return [name for part in self.parts for name in part.names]

    @property
    def owners(self) -> Integers:
        """The part that each column belongs to."""
        return np.repeat(np.arange(len(self.parts)), [len(part.names) for part in self.parts])

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Of each column that is made into dummies."""
        return {name: levels for part in self.parts for name, levels in part.levels.items()}

    @property
    def empty_terms(self) -> list[str]:
        """Those that make no column."""
        return [term for part in self.parts for term in part.empty_terms]

    def columns(self, frame: pd.DataFrame, rows: Integers | None) -> list[Column]:
        """Columns as long as the frame, valid on `rows`."""
        return [column for part in self.parts for column in part.columns(frame, rows)]

    def unseen(self, frame: pd.DataFrame) -> Mask:
        """Rows that hold a category the sample did not have."""
        return np.asarray(np.logical_or.reduce([part.unseen(frame) for part in self.parts]))
