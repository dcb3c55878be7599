"""Record what a release promises: `python -m tests.release.freeze`, with that release installed.

It writes a folder named after the version, which is committed and never edited. Use the lowest
supported pandas, whose pickles the later ones read.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np

import hdfe_pml as hp
from tests.panels import random_panel
from tests.release.surface import command_surface, python_surface


def fits():
    data = random_panel(0, rows=120, levels=6)[[*"abcghtnwy", "x1", "x2", "off"]]
    data = data.assign(flow=data["y"] + 0.5)
    data = data.assign(kind=np.array(list("pqr"), object)[data["c"]], row=np.arange(120))
    data = data.assign(z=data["x1"] + data["w"], id=data["row"] // 4, wave=data["row"] % 4 + 1)
    data = data.assign(first=np.array([0, 2, 4])[data["id"] % 3])
    model, loose = "y ~ x1 + x2 | a + b", hp.Solver(method="map", tolerance=1e-9)
    return {
        "ppml": hp.ppml("y ~ x1 + log(w) + kind + i(b, x2, ref=0) | a[t]", data, offset="off"),
        "weighted": hp.ppml(model, data, weights="n", weight_type="frequency", solver=loose),
        "two_way": hp.ppml(model, data, cluster=["b", "c"], exposure="w"),
        "later_variance": hp.ppml(model, data).with_vcov(cluster="g", convention="fixest"),
        "dyadic": hp.ppml(model, data, vcov=hp.Dyadic("a", "h")),
        "newey_west": hp.ppml(model, data, vcov=hp.NeweyWest("t", "a", lags=2)),
        "driscoll_kraay": hp.ppml(model, data, vcov=hp.DriscollKraay("t")),
        "bootstrap": hp.ppml(model, data, vcov=hp.Bootstrap("g", draws=20)),
        "separated": hp.ppml("y ~ x1 + I((y == 0) & (x2 > 0)) | a", data),
        "ols": hp.ols(model, data, cluster="g"),
        "ols_model": hp.ols("y ~ x1 | a + b^c + b[[c]]", data, vcov="model"),
        "mpml": hp.mpml("y ~ x1 | a", data, market="b"),
        "gamma": hp.pml("flow ~ x1 | a", data, family="gamma"),
        "gaussian": hp.pml(model, data, family="gaussian"),
        "negbin": hp.negbin(model, data),
        "stata": hp.ppmlhdfe("y x1 i.c if t > 1991 [pw=w], absorb(a, savefe) vce(cl b c) d", data),
        "stata_lag": hp.ppmlhdfe("y x1 L.x1, absorb(a) irr", data, time="row"),
        "jackknife": hp.ppml(model, data, vcov=hp.Jackknife("g")),
        "bias_reduced": hp.ppml(model, data, vcov=hp.BiasReduced()),
        "conley": hp.ppml(model, data, vcov=hp.Conley("g", "h", 300, "bartlett")),
        "r_call": hp.ppml("y ~ I(x1^2) + factor(c) | a", data, subset="~b %in% 1:4", weights="1/w"),
        "macros": hp.ppmlhdfe("y `x', absorb($fe)", data, macros={"x": "x1", "fe": "a"}),
        "instruments": hp.ivppml("y ~ x2 | a | x1 ~ z", data),
        "control_function": hp.ivppml("y ~ x2 | a | x1 ~ z", data, "control_function"),
        "staggered": hp.staggered(
            "y ~ x1 | id + wave", data, unit="id", time="wave", cohort="first"
        ),
    }


def other_results():
    """Settings and results that are not fits, which pickle as their classes."""
    data = hp.simulate_gravity(6, 1, size_spread=0.5, zero_share=0.0).assign(change=0.1)
    fit = hp.ppml("trade ~ log(dist) + border | exporter + importer", data)
    sides = {"exporter": "exporter", "importer": "importer"}
    return {
        "solver": hp.Solver(method="map"),
        "bootstrap": hp.Bootstrap("exporter", draws=9),
        "dyadic": hp.Dyadic("exporter", "importer"),
        "newey_west": hp.NeweyWest("year", lags=1),
        "file": hp.DataFile("flows.csv", delimiter=";"),
        "convergence": fit.convergence,
        "summary": fit.summary(),
        "table": hp.table(fit),
        "effects": fit.fixef(),
        "wald": fit.wald("border"),
        "lincom": fit.lincom("2 * border"),
        "separation": hp.check_separation("trade ~ border | exporter", data),
        "adding_up": hp.gravity.adding_up(fit, data, **sides),
        "resistance": hp.gravity.fitted_resistance(fit, data, reference="AAA", **sides),
        "counterfactual": hp.gravity.counterfactual(
            data, flow="trade", effect="change", theta=4, **sides
        ),
    }


def freeze_others(folder):
    others = other_results()
    (folder / "others.pickle").write_bytes(
        pickle.dumps({n: pickle.dumps(o) for n, o in others.items()})
    )
    (folder / "others.json").write_text(_by_line({n: repr(o) for n, o in others.items()}) + "\n")


def main():
    folder = Path(__file__).with_name(hp.__version__)
    folder.mkdir()
    surface = {"python": python_surface(), "commands": command_surface()}
    lines = [f'"{part}": {_by_line(entries)}' for part, entries in surface.items()]
    (folder / "surface.json").write_text("{" + ",\n".join(lines) + "}\n")
    warnings.simplefilter("ignore", hp.HdfeWarning)
    printed = {}
    for name, fit in fits().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        if name in ("jackknife", "instruments", "staggered"):
            fit.save(folder / f"saved_{name}.json")
        printed[name] = {
            "coef": fit.coef().to_dict(),
            "se": fit.se().tolist(),
            "nobs": fit.nobs,
            "deviance": fit.deviance,
            "mu": fit.predict().dropna().head(5).tolist(),
        }
    (folder / "fits.json").write_text(_by_line(printed) + "\n")
    freeze_others(folder)


def _by_line(entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    main()
