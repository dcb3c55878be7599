"""The separation examples of Correia, Guimarães and Zylkin: the rows dropped, and the logs."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

import hdfe_pml as hp
from validation.checks import Case, Check, equal
from validation.data import read_table
from validation.replication import compare, expecting_separation, load_published, replicate


@expecting_separation()
def _fit(file: str, **options: Any) -> Any:
    """Fit y on the file's columns x*, absorbing its columns id*."""
    data = read_table("ppmlhdfe_separation", file)
    regressors = " + ".join(data.filter(regex=r"^x\d*$").columns) or "1"
    effects = " + ".join(data.filter(regex=r"^id\d*$").columns)
    formula = f"y ~ {regressors} | {effects}" if effects else f"y ~ {regressors}"
    return hp.ppml(formula, data, **options)


def _runs(rows: list[int]) -> list[list[int]]:
    """[1, 2, 3, 7] becomes [[1, 3], [7, 7]]."""
    groups = groupby(enumerate(rows), key=lambda pair: pair[1] - pair[0])
    runs = ([row for _, row in group] for _, group in groups)
    return [[run[0], run[-1]] for run in runs]


def _describe(runs: list[list[int]]) -> str:
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in runs) or "none"


def _flagged_rows(file: str, published: list[list[int]]) -> Iterator[Check]:
    for figure, keep in [("separated rows", False), ("same, singletons kept", True)]:
        flagged = _fit(file, keep_singletons=keep).sample.isin(["all_zero", "separated"])
        ours = _runs((np.flatnonzero(flagged) + 1).tolist())
        yield equal(figure, _describe(published), _describe(ours))


def _log_by_default(file: str) -> Iterator[Check]:
    return compare(_fit(file), load_published("ppmlhdfe_separation")[f"log_{file}"])


CASES: dict[str, Case] = {
    **{
        f"rows_{file}": partial(_flagged_rows, file, runs)
        for file, runs in load_published("separated_rows").items()
    },
    **replicate(
        "ppmlhdfe_separation",
        {
            "log_01": lambda: _fit("01", separation=["ir"]),
            "log_example1": lambda: _fit("example1"),
            "log_fe1": lambda: _fit("fe1"),
            "log_primer_x": lambda: _fit("primer_x"),
            "log_primer_fe": lambda: _fit("primer_fe", separation=["fe"]),
            "log_primer_two_fe": lambda: _fit("primer_two_fe", separation=["ir"]),
        },
    ),
    # These logs name one of ppmlhdfe's checks. The default check must give the same figures.
    **{
        f"log_{file}_exact": partial(_log_by_default, file)
        for file in ("01", "primer_fe", "primer_two_fe")
    },
}
