"""A fit that also has what Stata would leave behind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Self

import pandas as pd

from hdfe_pml.design.tables import Table
from hdfe_pml.results.fit import Fit, rows_of
from hdfe_pml.results.summary import Summary

if TYPE_CHECKING:  # a fit without rows loads no compiled code
    from hdfe_pml.analysis.separation import Separation
    from hdfe_pml.stata.specification import Specification


class Run(NamedTuple):
    """A command as it was run."""

    specification: "Specification"
    frame: pd.DataFrame
    separation: "Separation | None"


@dataclass(frozen=True, repr=False, eq=False)
class StataFit(Fit):
    """The result of a ppmlhdfe command."""

    _run: Run | None = None

    def tidy(self, level: float | None = None, *, irr: bool | None = None) -> pd.DataFrame:
        """Estimates, errors, z, p-values and limits, by default as `level()` and `irr` ask."""
        level, irr = self._display(level, irr)
        return super().tidy(level, irr=irr)

    def confint(self, level: float | None = None) -> pd.DataFrame:
        """Confidence limits, on the scale of `coef()` even under `irr`."""
        return self.tidy(level, irr=False)[["lower", "upper"]]

    def summary(self, level: float | None = None, *, irr: bool | None = None) -> Summary:
        """The table that ppmlhdfe prints, by default as `level()` and `irr` ask."""
        level, irr = self._display(level, irr)
        return super().summary(level, irr=irr)

    def _display(self, level: float | None, irr: bool | None) -> tuple[float, bool]:
        asked = self._record.display or (0.95, False)
        return asked[0] if level is None else level, asked[1] if irr is None else irr

    def _ran(self, purpose: str) -> Run:
        rows_of(self, purpose)
        assert self._run is not None
        return self._run

    def with_vcov(
        self,
        vcov: object = None,
        *,
        cluster: str | Sequence[str] | None = None,
        convention: str | None = None,
    ) -> Self:
        """As `Fit.with_vcov`. Under `cluster`, a multi-way variance is repaired as in Stata."""
        from hdfe_pml.variance.clustered import Clustered, Unchosen

        if vcov is None and cluster is not None:
            vcov, cluster = Clustered(cluster, Unchosen("stata")), None
        return super().with_vcov(vcov, cluster=cluster, convention=convention)

    def _new_table(self, new: object, with_effects: bool) -> object:
        """On new rows `if` and `in` do not apply, and lags come from them."""
        specification, fitted, _ = self._ran("predict()")
        return specification.for_prediction(Table.of(new), fitted, with_effects)

    @property
    def e(self) -> Mapping[str, object]:
        """The results that ppmlhdfe stores in `e()`, under its names."""
        from hdfe_pml.stata.stored import stored_results

        return MappingProxyType(stored_results(self, self._ran("e").specification))

    @property
    def variables(self) -> pd.DataFrame:
        """The variables that the command would have added to the data, on the input's index."""
        from hdfe_pml.stata.generated import generated_variables

        return generated_variables(self, *self._ran("variables"))
