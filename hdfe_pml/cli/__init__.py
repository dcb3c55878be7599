"""The `hdfe-pml` command line."""

import sys
from typing import Annotated

import typer

import hdfe_pml as hp

app = typer.Typer(help=hp.__doc__, no_args_is_help=True, add_completion=False)


@app.command()
def fit(
    file: Annotated[str, typer.Argument(help="A CSV, Parquet or Stata file.")],
    formula: Annotated[str, typer.Argument(help="As in 'trade ~ rta | exporter + importer'.")],
    cluster: Annotated[list[str] | None, typer.Option(help="A cluster term; may repeat.")] = None,
) -> None:
    """Fit a Poisson model to a file."""
    print(hp.ppml(formula, file, cluster=cluster).summary())


@app.command()
def demo() -> None:
    """Fit a three-way gravity model to a simulated panel, and compare with the truth."""
    panel = hp.simulate_gravity(countries=120, years=20)
    formula = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"
    result = hp.ppml(formula, panel, cluster="exporter^importer")
    table = result.tidy().drop("Intercept")[["estimate", "lower", "upper"]]
    table.insert(0, "truth", [panel.attrs["truth"][name] for name in table.index])
    print(result.summary(), table.round(3).to_string(), sep="\n\n")


def main() -> None:
    """Run a command, turning a user's error into one message."""
    try:
        app()
    except hp.HdfeError as error:
        sys.exit(f"Error: {error}")
