"""`hdfe-pml demo`."""

from typing import Annotated

import hdfe_pml as hp
from hdfe_pml.cli.commands import option

_FORMULA = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"


def demo(
    countries: Annotated[int, option("In the panel (default 100).", "N")] = 100,
    years: Annotated[int, option("In the panel (default 15).", "N")] = 15,
    seed: Annotated[int, option("Another seed draws another panel (default 0).", "N")] = 0,
) -> None:
    """Fit a three-way gravity model to simulated trade, beside the truth."""
    panel = hp.simulate_gravity(countries, years, seed=seed)
    fit = hp.ppml(_FORMULA, panel, vcov=hp.Jackknife("exporter^importer"))
    truth = panel.attrs["truth"]
    table = fit.tidy().reindex(list(truth))[["estimate", "std_error", "lower", "upper"]]
    table.insert(0, "truth", list(truth.values()))
    zeros = (panel["trade"] == 0).mean()
    print(
        f"Simulated {len(panel):,} flows among {countries} countries over {years} years, "
        f"{zeros:.0%} of them zero.",
        fit.summary(),
        "The truth, beside the estimates and their 95% intervals:\n"
        + table.rename_axis(None).to_string(float_format="{:.4f}".format),
        "A few large flows carry most of the weight, as in world trade, so these are jackknife\n"
        "intervals. The usual clustered ones would be too narrow.",
        sep="\n\n",
    )
