"""`hdfe-pml table`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

import hdfe_pml as hp
from hdfe_pml.cli.commands import given, option, switch
from hdfe_pml.cli.options import Count, Text, Texts
from hdfe_pml.cli.outputs import Outputs
from hdfe_pml.cli.reports import Output, chosen_format, format_option
from hdfe_pml.display.markup import FORMATS
from hdfe_pml.errors import SpecificationError

_FORMATS = ("table", *FORMATS)


def table(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Results saved as JSON.")],
    *,
    title: Annotated[Texts, option("A column's title. One for each file.", "TEXT")] = None,
    label: Annotated[Texts, option("What to call a term. May repeat.", "NAME=LABEL")] = None,
    keep: Annotated[Texts, option("A term to show; * is any text. May repeat.", "TERM")] = None,
    drop: Annotated[Texts, option("A term to leave out. May repeat.", "TERM")] = None,
    stars: Annotated[bool, switch("--stars", "Mark p < 0.1, 0.05 and 0.01.")] = False,
    digits: Annotated[Count, option("Decimals (default 3).", "N")] = None,
    irr: Annotated[bool, switch("--irr", "Show incidence-rate ratios, exp(b).")] = False,
    format: Annotated[Text, format_option(_FORMATS)] = None,
    output: Output = None,
) -> None:
    """Set saved results side by side.

    The files come from --output FILE.json, or from fit.save in Python.

    \b
    Examples:
      hdfe-pml table poisson.json gamma.json
      hdfe-pml table a.json b.json --drop Intercept --label rta=Agreement --stars -o table.tex
    """
    from hdfe_pml.storage import load_all

    chosen, outputs = chosen_format(format, output, _FORMATS), Outputs(*files)
    outputs.claim("--output", output)
    stems = [Path(file).stem for file in files]
    titles = title or (stems if len(set(stems)) == len(stems) else files)
    if len(titles) != len(files) or max(Counter(titles).values()) > 1:
        raise SpecificationError(f"Give a different --title for each of the {len(files)} files.")
    if strays := [text for text in label or () if "=" not in text]:
        raise SpecificationError(f"--label {strays[0]} must be NAME=LABEL, as in rta=Agreement.")
    labels = {name: text for name, _, text in (pair.rpartition("=") for pair in label or ())}
    fits = {
        ": ".join(filter(None, (name, model))): fit
        for name, file in zip(titles, files, strict=True)
        for model, fit in load_all(file).items()
    }
    options = given(keep=keep, drop=drop, digits=digits)
    result = hp.table(fits, labels=labels, stars=stars, irr=irr, **options)
    outputs.finish(result.text() if chosen == "table" else FORMATS[chosen](result), {})
