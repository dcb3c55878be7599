"""The `hdfe-pml` command line. To add a command, write its module and list it here."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import hdfe_pml as hp
from hdfe_pml.cli.bias import bias
from hdfe_pml.cli.check import check
from hdfe_pml.cli.commands import add_command
from hdfe_pml.cli.console import plain_messages
from hdfe_pml.cli.counterfactual import counterfactual
from hdfe_pml.cli.demo import demo
from hdfe_pml.cli.elasticity import elasticity
from hdfe_pml.cli.fit import fit
from hdfe_pml.cli.margins import margins
from hdfe_pml.cli.resistance import resistance
from hdfe_pml.cli.staggered import staggered
from hdfe_pml.cli.stata import stata
from hdfe_pml.cli.table import table
from hdfe_pml.cli.zeros import zeros

# Without rich markup, help can show firm[t] and prints on any console.
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    fit,
    stata,
    table,
    staggered,
    margins,
    check,
    bias,
    counterfactual,
    elasticity,
    zeros,
    resistance,
    demo,
):
    add_command(app, command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hdfe-pml {hp.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Poisson pseudo-maximum likelihood with high-dimensional fixed effects.

    \b
    Examples:
      hdfe-pml demo
      hdfe-pml fit flows.csv "trade ~ rta | exporter^year + importer^year"
      hdfe-pml fit --help
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    with plain_messages():
        # Given no list, click would expand the * of a formula into file names on Windows.
        app(list(sys.argv[1:] if arguments is None else arguments), prog_name="hdfe-pml")
