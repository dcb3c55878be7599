"""The arguments and groups of options that several commands take."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, asdict, dataclass, fields
from functools import partial
from typing import Annotated, Any

import typer

import hdfe_pml as hp
from hdfe_pml.cli.commands import flag, given, option, refuse, switch
from hdfe_pml.design.formula import has_instruments
from hdfe_pml.errors import SpecificationError, require_choice
from hdfe_pml.fitting.solver import METHODS

File = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV, TSV, Excel, Stata, Parquet or Feather.")
]
Formula = Annotated[
    str, typer.Argument(metavar="FORMULA", help='"outcome ~ regressors | effects", in quotes.')
]
Text = str | None
Texts = list[str] | None
Count = int | None
Convention = Annotated[Text, option("Small-sample factors: stata (default) or fixest.", "NAME")]


@dataclass(frozen=True)
class FileOptions:
    """Reading the file (detected unless given)."""

    encoding: Annotated[Text, option("A code page, such as cp1252.", "NAME")] = None
    delimiter: Annotated[Text, option("One character, 'tab' or 'space'.", "MARK")] = None
    decimal: Annotated[Text, option("The decimal mark: '.' or ','.", "MARK")] = None
    thousands: Annotated[Text, option("The thousands mark, or '' for none.", "MARK")] = None
    header_row: Annotated[Count, option("The line with the column names, from 1.", "N")] = None
    footer_rows: Annotated[Count, option("How many last rows are not data.", "N")] = None
    sheet: Annotated[Text, option("A sheet's name, or its position from 1.", "NAME")] = None
    missing: Annotated[Texts, option("A value that means missing. May repeat.", "TEXT")] = None

    def open(self, path: str) -> hp.DataFile:
        """The file, not yet read."""
        return hp.DataFile(path, **given(**asdict(self)))


@dataclass(frozen=True)
class ModelOptions:
    """Model and sample."""

    weights: Annotated[Text, option("A column, or an expression such as 1/pop.", "X")] = None
    weight_type: Annotated[Text, option("probability (default) or frequency.", "TYPE")] = None
    offset: Annotated[Text, option("Added to the linear predictor.", "X")] = None
    exposure: Annotated[Text, option("Its log is added to the linear predictor.", "X")] = None
    subset: Annotated[Text, option('The rows to use, as in "year > 2001".', "CONDITION")] = None
    panel_id: Annotated[Text, option('For l(), f() and d(), as in "id + year".', "TERMS")] = None
    keep_singletons: Annotated[
        bool, switch("--keep-singletons", "Keep rows that are alone in a level.")
    ] = False
    separation: Annotated[
        Texts, option("exact (default), none, or fe, simplex, ir, mu. May repeat.", "CHECK")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """For an estimator."""
        if self.weights is None:
            refuse("without --weights", weight_type=self.weight_type)
        checks = " ".join(self.separation) if self.separation else None
        if checks is not None and not checks.strip(" ,"):  # the library would read this as none
            raise SpecificationError("--separation is empty. To skip the check, write none.")
        return given(**asdict(self) | {"separation": checks})


_FAMILIES = ("gamma", "gaussian")
_ESTIMATORS = ("ppml", "mpml", *_FAMILIES, "negbin", "ols", "ivppml")


@dataclass(frozen=True)
class EstimatorOptions:
    """Estimator (ppml unless given, or ivppml if the formula has instruments)."""

    estimator: Annotated[Text, option(f"{', '.join(_ESTIMATORS)}.", "NAME")] = None
    market: Annotated[Text, option("mpml: shares are within it (default importer).", "TERM")] = None
    total: Annotated[Text, option("mpml: market totals, if sources are absent.", "COLUMN")] = None
    dispersion: Annotated[
        Text, option("negbin: ml (default), two_step, iterated, scale_free or a number.", "X")
    ] = None
    first_step: Annotated[
        Text, option("negbin, two_step or iterated: poisson (default) or geometric.", "NAME")
    ] = None

    iv_method: Annotated[
        Text, option("ivppml: additive (default), control_function or jackknife.", "NAME")
    ] = None

    def function(self, model: ModelOptions, formula: str) -> "Callable[..., hp.Fit]":
        """With these options filled in."""
        name = self.estimator or ("ivppml" if has_instruments(formula) else "ppml")
        require_choice("--estimator", name, _ESTIMATORS)
        if name != "mpml":
            refuse("without --estimator mpml", market=self.market, total=self.total)
        if name != "ivppml":
            refuse("without instruments", iv_method=self.iv_method)
        if name != "negbin":
            refuse(
                "without --estimator negbin", dispersion=self.dispersion, first_step=self.first_step
            )
        if self.dispersion not in ("two_step", "iterated"):
            refuse("without --dispersion two_step or iterated", first_step=self.first_step)
        if name == "ols":
            refuse("to --estimator ols", exposure=model.exposure, separation=model.separation)
        if name in _FAMILIES:
            return partial(hp.pml, family=name)
        keywords = given(
            **asdict(self) | {"estimator": None, "iv_method": None}, method=self.iv_method
        )
        with suppress(KeyError, ValueError):
            keywords["dispersion"] = float(keywords["dispersion"])
        return partial(getattr(hp, name), **keywords)


# Each field of these classes is the option of the same name.
_VARIANCES: dict[str, Any] = {
    "jackknife": hp.Jackknife,
    "bias-reduced": hp.BiasReduced,
    "dyadic": hp.Dyadic,
    "conley": hp.Conley,
    "newey-west": hp.NeweyWest,
    "driscoll-kraay": hp.DriscollKraay,
    "bootstrap": hp.Bootstrap,
}
_KINDS = ["robust", "model", *_VARIANCES]


@dataclass(frozen=True)
class VarianceOptions:
    """Standard errors (robust unless given)."""

    cluster: Annotated[
        Texts, option("Such as exporter^importer. Repeat for multi-way clustering.", "TERM")
    ] = None
    vcov: Annotated[Text, option(f"{', '.join(_KINDS)}, or as in fixest.", "KIND")] = None
    repair: Annotated[
        Text, option("Multi-way, dyadic, conley: slopes (default), stata or none.", "RULE")
    ] = None
    exporter: Annotated[Text, option("dyadic: one side of the pair.", "COLUMN")] = None
    importer: Annotated[Text, option("dyadic: the other side.", "COLUMN")] = None
    time: Annotated[Text, option("newey-west, driscoll-kraay: the period.", "COLUMN")] = None
    panel: Annotated[Text, option("newey-west: the panel unit.", "TERM")] = None
    lags: Annotated[Count, option("newey-west, driscoll-kraay: the longest lag.", "N")] = None
    draws: Annotated[Count, option(f"bootstrap: draws (default {hp.Bootstrap.draws}).", "N")] = None
    seed: Annotated[Count, option("bootstrap, jackknife, bias-reduced (default 0).", "N")] = None
    distribution: Annotated[Text, option("jackknife: t (default) or normal.", "NAME")] = None
    latitude: Annotated[Text, option("conley: in degrees.", "COLUMN")] = None
    longitude: Annotated[Text, option("conley: in degrees.", "COLUMN")] = None
    cutoff: Annotated[float | None, option("conley: in kilometres.", "KM")] = None
    kernel: Annotated[Text, option("conley: uniform (default) or bartlett.", "NAME")] = None
    convention: Convention = None

    def keywords(self) -> dict[str, Any]:
        """For an estimator."""
        details = given(**asdict(self))
        shared = given(convention=details.pop("convention", None))
        if self.vcov is None:
            if terms := details.pop("cluster", None):
                shared["vcov"] = hp.Clustered(terms, **given(repair=details.pop("repair", None)))
            refuse("without --cluster or --vcov dyadic", repair=details.pop("repair", None))
            refuse("without the --vcov that uses it", **details)
            return shared
        if not re.search(r"[~(]|^(hetero|iid|cluster|twoway|NW|DK)$", details.pop("vcov")):
            require_choice("--vcov", self.vcov, _KINDS)
        kind = _VARIANCES.get(self.vcov)
        defaults = {field.name: field.default for field in fields(kind)} if kind else {}
        refuse(f"to --vcov {self.vcov}", **{k: v for k, v in details.items() if k not in defaults})
        absent = [
            flag(k) for k, default in defaults.items() if default is MISSING and k not in details
        ]
        if absent:
            raise SpecificationError(f"--vcov {self.vcov} needs {' and '.join(absent)}.")
        if self.cluster:
            if len(self.cluster) > 1:
                raise SpecificationError(f"--vcov {self.vcov} takes one --cluster, not several.")
            details["cluster"] = self.cluster[0]
        return shared | {"vcov": kind(**details) if kind else self.vcov}


@dataclass(frozen=True)
class SolverOptions:
    """Solver."""

    method: Annotated[Text, option(f"{', '.join(METHODS)} (default auto).", "NAME")] = None
    tolerance: Annotated[
        float | None, option(f"Of the score equations (default {hp.Solver.tolerance:g}).", "X")
    ] = None
    inner_tolerance: Annotated[
        float | None, option(f"Of the projection (default {hp.Solver.inner_tolerance:g}).", "X")
    ] = None
    max_iterations: Annotated[
        Count, option(f"The cap on iterations (default {hp.Solver.max_iterations}).", "N")
    ] = None
    threads: Annotated[Count, option("How many to use (default: the job's cores).", "N")] = None

    def solver(self) -> hp.Solver | None:
        """None if no option was set."""
        settings = given(**asdict(self))
        return hp.Solver(**settings) if settings else None
