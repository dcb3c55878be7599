"""Several models from one formula, on work that they share."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.analysis.combinations import sorted_by_label
from hdfe_pml.design.formula import parse_ids
from hdfe_pml.design.indicators import level_text
from hdfe_pml.design.memo import Memo, current_memo
from hdfe_pml.design.stepwise import MOST_MODELS, Step, expand
from hdfe_pml.design.subsets import chosen_rows
from hdfe_pml.design.tables import Table, not_on_dask
from hdfe_pml.display.tables import table
from hdfe_pml.errors import HdfeError, SpecificationError, collecting_warnings, plural, warn
from hdfe_pml.estimators.pml import ppml
from hdfe_pml.results.fit import Fit
from hdfe_pml.runtime.progress import report, showing_progress


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Mapping[str, Fit]):
    """Fits by title, which print as a table. `failed` has the error of each model without one."""

    _fits: dict[str, Fit]
    _failed: dict[str, HdfeError]

    @property
    def failed(self) -> Mapping[str, HdfeError]:
        """By title."""
        return MappingProxyType(self._failed)

    def __getitem__(self, title: str) -> Fit:
        return self._fits[title]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return table(self).text()

    def _repr_html_(self) -> str:
        return table(self).html()


class _Job(NamedTuple):
    title: str
    step: Step
    sample: str
    options: dict[str, Any]


def fit_many(
    formula: str,
    data: object,
    *,
    split: str | None = None,
    fsplit: str | None = None,
    estimator: Callable[..., Fit] = ppml,
    **options: Any,
) -> Fits:
    """Fit several models. Each has its own sample and checks, and equals the fit made alone.

    The result maps titles to fits, in fixest's order, and goes into `table` and `coefplot`. A
    model that fails gets a warning and a place in `.failed`, and the others are kept.

    Args:
        formula: With `c(y1, y2)` for several outcomes. Among the regressors and the effects,
            `sw(a, b)` takes each term in turn, `csw(a, b)` adds them one by one, and `mvsw(a, b)`
            takes every combination. `sw0` and `csw0` start with none.
        data: A pandas, Polars or Arrow table, or the path of a file.
        split: A column, or a term such as `"a^b"`. Each model is fitted on each of its levels.
        fsplit: The same, after a fit on all rows.
        estimator: `ppml` or any other that takes a formula.
        options: The estimator's other arguments, which apply to every fit.

    Raises:
        HdfeError: If the formula is invalid, or if every model fails.
    """
    if not isinstance(formula, str) or not callable(estimator):
        raise SpecificationError(
            "fit_many takes a formula as text, and an estimator such as hp.ols."
        )
    if split is not None and fsplit is not None:
        raise SpecificationError("Give split or fsplit, not both.")
    steps, source, shared = expand(formula), Table.of(data), dict[Any, Any]()
    samples = {"": options}
    if (term := fsplit if split is None else split) is not None:
        samples = {"All": options} if split is None else {}
        for label, rows in _levels(source, term, options.get("subset"), len(steps)):
            samples[label] = options | {"subset": rows}
    jobs = [
        _Job(", ".join(filter(None, (label, step.title))) or step.formula, step, label, given)
        for label, given in samples.items()
        for step in steps
    ]
    largest = sorted(jobs, key=lambda job: job.step.size)
    leaders = {job.title for job in {(j.sample, j.step.family): j for j in largest}.values()}
    outcomes: dict[str, tuple[Fit | HdfeError, list[str]]] = {}

    def run(job: _Job) -> None:
        report(f"model {len(outcomes) + 1:,} of {len(jobs):,}")
        token = current_memo.set(Memo(data, source, shared, job.title in leaders))
        try:
            with collecting_warnings() as heard, showing_progress("Fitting"):
                outcomes[job.title] = estimator(job.step.formula, data, **job.options), heard
        except HdfeError as error:
            outcomes[job.title] = error, []
        finally:
            current_memo.reset(token)

    with showing_progress("Fitting"):
        for job in sorted(jobs, key=lambda job: job.title not in leaders):
            run(job)
    return _gathered({job.title: outcomes[job.title] for job in jobs})


def _gathered(outcomes: dict[str, tuple[Fit | HdfeError, list[str]]]) -> Fits:
    failed = {title: out for title, (out, _) in outcomes.items() if isinstance(out, HdfeError)}
    if len(failed) == len(outcomes):
        title, error = next(iter(failed.items()))
        if len({str(error) for error in failed.values()}) > 1:
            error.args = (f"All {len(failed):,} models failed. {title!r}: {error}",)
        raise error
    for title, (outcome, heard) in outcomes.items():
        for message in [f"There is no fit. {outcome}"] if title in failed else heard:
            warn(f"Model {title!r}: {message}")
    return Fits(
        {t: out for t, (out, _) in outcomes.items() if not isinstance(out, HdfeError)}, failed
    )


def _levels(source: Table, term: object, subset: object, models: int) -> Iterator[tuple[str, Any]]:
    """In sorted order, each with its rows."""
    if not isinstance(term, str):
        raise SpecificationError(f"A split must name a column, not be a {type(term).__name__}.")
    if source.is_distributed:
        raise not_on_dask("A split, unlike a condition in subset=,")
    ids = (
        [term]
        if term in source.names()
        else list(parse_ids(term.strip().removeprefix("~"), "split"))
    )
    frame = source.load(ids, ids)
    inside = (
        np.arange(len(frame)) if subset is None else np.flatnonzero(chosen_rows(source, subset))
    )
    groups = frame.take(inside).reset_index(drop=True).groupby(ids, observed=True, sort=False)
    if not 0 < groups.ngroups * models <= MOST_MODELS:
        raise SpecificationError(
            f"The split {term!r} has {plural(groups.ngroups, 'level')}, and must give from 1 to "
            f"{MOST_MODELS:,} models. Split on another column."
        )
    codes, sizes = groups.ngroup().to_numpy(), groups.size()
    for level, code in sorted_by_label(pd.Series(range(len(sizes)), sizes.index)).items():
        values = level if len(ids) > 1 else (level,)
        label = ", ".join(f"{n} = {level_text(v)}" for n, v in zip(ids, values, strict=True))
        rows = np.zeros(len(frame), bool)
        rows[inside[codes == code]] = True
        name = " and ".join([subset, label]) if isinstance(subset, str) else label
        yield label, pd.Series(rows, frame.index, name=name)
