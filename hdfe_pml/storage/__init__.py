"""Opening stored fits: results files, and pickles.

A pickle holds no internal class: only the results, the public call that made the fit, and its
data. Loading repeats the call to have the rows again, and keeps the stored numbers.
"""

import os
from typing import Any

from hdfe_pml.errors import DataError
from hdfe_pml.results.fit import Fit, record_of
from hdfe_pml.results.record import Record
from hdfe_pml.results.results_file import as_document, from_document, load_records
from hdfe_pml.results.staggered import StaggeredFit
from hdfe_pml.stata.result import StataFit

FORMAT = 2


def load(path: str | os.PathLike[str]) -> Fit:
    """Open results that `fit.save` or the command line wrote as JSON.

    Nothing is fitted or run. The fit has its summary, coefficients, variance, statistics, notes and
    tests, and goes into tables and plots. Whatever needs the rows of the data says so.

    Args:
        path: The file.

    Raises:
        DataError: If the file is missing, damaged or from a newer release.
    """
    first, *others = load_all(path).values()
    if others:
        raise DataError(f"{path} holds several fits. Show them with hdfe-pml table, or save each.")
    return first


def load_all(path: str | os.PathLike[str]) -> dict[str, Fit]:
    """By title, which is empty unless the command line fitted several models."""
    return {title: _without_rows(record) for title, record in load_records(path).items()}


def _without_rows(record: Record) -> Fit:
    if "cells" in record.staggered:
        return StaggeredFit(record)
    return Fit(record) if record.display is None else StataFit(record)


def stored_form(fit: Fit) -> dict[str, Any]:
    """Built-in types, and any data as the user's own kind of table."""
    stored = {"format": FORMAT, "results": as_document(record_of(fit))}
    if fit._rows is None or fit._call is None:
        return stored
    from hdfe_pml.storage.repeating import stored_call

    return stored | stored_call(fit._call, fit._rows)


def restore(stored: dict[str, Any]) -> Fit:
    """The fit that a pickle describes. Pickles name this function, so it must stay here."""
    if stored["format"] > FORMAT:
        raise DataError("This fit was stored by a newer release of hdfe_pml. Upgrade to open it.")
    record = from_document(stored["results"], "The pickle") if "results" in stored else None
    if record is not None and "data" not in stored:
        return _without_rows(record)
    from hdfe_pml.storage.repeating import with_rows_again

    found = with_rows_again(stored, record)
    return found if isinstance(found, Fit) else _without_rows(found)
