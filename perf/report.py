"""The results of a benchmark as a table and a chart."""

import platform
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from perf.agreement import Agreement
from perf.runner import OURS, Run

_LAYOUT = "{:<16} {:>10}  {:<9} {:>8} {:>7} {:>8} {:>7} {:>9} {:>8}  {}"
HEADER = _LAYOUT.format(
    "workload",
    "rows",
    "tool",
    "seconds",
    "/ ours",
    "peak MB",
    "/ ours",
    "coef gap",
    "se gap",
    "verdict",
)
_COLOURS = {
    "ours": "#0072B2",
    "cholesky": "#56B4E9",
    "fereg": "#E69F00",
    "pyfixest": "#009E73",
    "fixest": "#CC79A7",
}


@dataclass(frozen=True)
class Result:
    """A run and its check. `agreement` is None where there were no estimates to compare."""

    workload: str
    rows: int
    run: Run
    agreement: Agreement | None

    @property
    def failed(self) -> bool:
        """A peer that crashes, times out or says it has not converged is only reported."""
        if self.agreement is not None and self.run.converged:
            return not self.agreement.agrees
        return self.run.tool in OURS

    @property
    def verdict(self) -> str:
        if not self.run.converged:
            return "not converged"
        if self.agreement is not None:
            return "agrees" if self.agreement.agrees else "DISAGREES"
        return "timed out" if self.run.timed_out else f"FAILED, {self.run.error}"


def format_row(result: Result, ours: Run | None) -> str:
    run, agreement = result.run, result.agreement
    bound = ">" if run.timed_out else ""

    def ratio(theirs: float | None, base: float | None) -> str:
        return f"{bound}{theirs / base:.2f}" if theirs and base else "-"

    return _LAYOUT.format(
        result.workload,
        f"{result.rows:,}",
        run.tool,
        f"{bound}{run.seconds:.3f}" if run.seconds else "-",
        ratio(run.seconds, ours.seconds if ours else None),
        f"{run.peak_megabytes:,.0f}" if run.peak_megabytes else "-",
        ratio(run.peak_megabytes, ours.peak_megabytes if ours else None),
        f"{agreement.coef_gap:.0e}" if agreement else "-",
        f"{agreement.se_gap:.0e}" if agreement else "-",
        result.verdict,
    )


def summary(results: Sequence[Result]) -> Iterator[str]:
    """For each peer, the median and the worst of its times over ours. A timeout gives a bound."""
    ours = {r.workload: r.run.seconds for r in results if r.run.tool == "ours" and r.run.seconds}
    for tool in dict.fromkeys(r.run.tool for r in results if r.run.tool not in OURS):
        ratios = {
            r.workload: r.run.seconds / ours[r.workload]
            for r in results
            if r.run.tool == tool and r.run.seconds and r.workload in ours
        }
        if ratios:
            worst = min(ratios, key=ratios.__getitem__)
            middle = median(ratios.values())
            yield f"{tool} / ours: median {middle:.1f}, worst {ratios[worst]:.1f} ({worst})"


def processor() -> str:
    """Its name, as far as the system tells."""
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def write_chart(results: Sequence[Result], title: str, path: Path) -> None:
    """Seconds by workload, with how many times ours each other tool took."""
    from matplotlib.figure import Figure

    timed = [result for result in results if result.run.seconds]
    places = {name: at for at, name in enumerate(dict.fromkeys(r.workload for r in timed))}
    ours = {r.workload: r.run.seconds for r in timed if r.run.tool == "ours"}
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    for tool in dict.fromkeys(result.run.tool for result in timed):
        runs = {r.workload: r.run for r in timed if r.run.tool == tool}
        seconds = [run.seconds for run in runs.values()]
        label = "hdfe_pml" if tool == "ours" else tool
        axes.scatter([places[name] for name in runs], seconds, color=_COLOURS[tool], label=label)
        for name, run in runs.items():
            if tool != "ours" and name in ours:
                ratio = run.seconds / ours[name]
                text = f"{'>' * run.timed_out}{int(ratio) if ratio >= 10 else round(ratio, 1)}×"
                style = {"textcoords": "offset points", "ha": "center", "fontsize": 8}
                axes.annotate(text, (places[name], run.seconds), (0, 6), **style)
    axes.set(yscale="log", ylabel="Seconds", ymargin=0.15, axisbelow=True)
    axes.autoscale_view()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xticks(list(places.values()), list(places), rotation=30, ha="right", fontsize=9)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(
        f"{title}. × is the ratio of times, and > a run that was stopped", loc="left", fontsize=9
    )
    figure.legend(loc="outside right upper", frameon=False, handletextpad=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
