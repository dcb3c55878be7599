import json
import re
from math import inf, nan
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.outside import SOURCES, lacking_data
from validation import __main__ as command
from validation.checks import Check, Table, between, close, equal, must_fail, printed
from validation.data import DataMissing, data_folder
from validation.replication import compare, load_published, replicate
from validation.suites import load_suite, suite_names

ROOT = Path(__file__).resolve().parents[2]
FIGURE_FILES = sorted(
    {path.stem for path in (ROOT / "validation/published").glob("*.toml")}
    - {"separated_rows", "taiwan_covid", "auto_weights_exposure", "staggered", "instruments"}
)
# The column count of a regression on explicit dummies.
NOT_COMPARED = {"rank"}
MARGINS = {"ame": "estimate", "ame_se": "std_error"}
# Simulations that take a minute. tests/inference has a short run.
SUITES = [name for name in suite_names() if not getattr(load_suite(name), "SLOW", False)]


@pytest.mark.parametrize(
    ("suite", "case"), [(name, case) for name in SUITES for case in load_suite(name).CASES]
)
def test_published_figures_are_matched(suite, case):
    try:
        checks = [check for check in load_suite(suite).CASES[case]() if isinstance(check, Check)]
    except DataMissing as reason:
        lacking_data(reason)
    assert checks
    assert [check for check in checks if not check.passed] == []


def reference_record(name):
    path = data_folder() / name / "published.json"
    if not path.is_file():
        lacking_data(f"no {path} to compare the project's figures with")
    return json.loads(path.read_text())


def as_written(figure):
    if "printed_decimals" in figure:
        return f"{figure['published']:.{figure['printed_decimals']}f}"
    return figure["published"]


def in_our_layout(case):
    figures = {}
    for key, value in case["values"].items():
        if key in ("coef", "se"):
            for term, figure in value.items():
                figures.setdefault("terms", {}).setdefault(term, {})[key] = as_written(figure)
        elif key in MARGINS:
            for term, figure in value.items():
                margins = figures.setdefault("margins", {})
                margins.setdefault(term, {})[MARGINS[key]] = as_written(figure)
        elif key not in NOT_COMPARED:
            figures[key] = as_written(value)
    if table := case.get("published_not_recomputed", {}).get("absorbed_categories_redundant"):
        figures["absorbed"] = {
            effect.replace("#", "^"): {"categories": categories, "redundant": redundant}
            for effect, (categories, redundant) in table.items()
        }
    return figures


@pytest.mark.parametrize("name", FIGURE_FILES)
def test_figures_are_all_the_figures_of_the_reference_record(name):
    expected = {}
    for case in reference_record(name)["cases"]:
        if "values" in case:
            expected[case["id"]] = in_our_layout(case)
        if count := case.get("separated_rows_in_full_file"):
            expected["alligators_separated"] = {"dropped_separated": count["published"]}
    ours = load_published(name)
    for figures in ours.values():
        assert figures.pop("source")
        figures.pop("allow", None)
    if name == "ppmlhdfe_trade_fta":  # reghdfe has since changed its rule for this one figure
        assert expected["three_way"]["absorbed"]["importer^year"].pop("redundant") == 0
    assert ours == expected


def test_separated_rows_are_those_of_the_reference_record():
    files = reference_record("ppmlhdfe_separation")["files"]
    ours = {
        file: [row for first, last in runs for row in range(first, last + 1)]
        for file, runs in load_published("separated_rows").items()
    }
    assert ours == {file: record["separated_rows_1_based"] for file, record in files.items()}


@pytest.mark.parametrize(
    ("check", "passes"),
    [
        (printed("b", "0.1924455", 0.19244549), True),
        (printed("b", "0.1924455", 0.19244544), False),
        (printed("b", "0.170", 0.1714), False),
        (printed("b", "27317", 27317.4), True),
        (printed("b", "0.0000", -1e-17), True),
        (printed("b", "0.0", nan), False),
        (close("b", -2.0, -2.000001, rtol=1e-6), True),
        (close("b", -2.0, -2.000003, rtol=1e-6), False),
        (close("b", 0.0, 0.01, atol=0.02), True),
        (close("b", 0.0, nan, atol=0.02), False),
        (between("b", 0.9, inf, 0.95), True),
        (between("b", 0.9, 0.94, 0.95), False),
        (equal("omitted", ["x2"], ["x1"]), False),
        (must_fail(close("b", 1.0, 2.0, atol=0.1)), True),
        (must_fail(close("b", 1.0, 1.0, atol=0.1)), False),
        (must_fail(close("b", 1.0, nan, atol=0.1)), False),
    ],
)
def test_verdicts(check, passes):
    assert check.passed is passes


def test_allowance_covers_only_its_figures_and_an_absent_term_is_a_miss():
    fit = SimpleNamespace(coef=lambda: {"x": 1.000004}, se=lambda: {"x": 1.000004})
    published = {
        "terms": {"x": {"coef": "1.000000", "se": "1.000000"}, "z": {"coef": "0.0"}},
        "allow": {"figures": ["se x"], "rtol": 1e-5, "why": "stopped early"},
    }
    verdicts = {check.figure: (check.passed, check.note) for check in compare(fit, published)}
    assert verdicts == {
        "coef x": (False, ""),
        "se x": (True, "stopped early"),
        "coef z": (False, ""),
    }


def test_figures_without_a_model_are_refused():
    with pytest.raises(KeyError, match="two_way"):
        replicate("weidner_zylkin", {"three_way": object})


@pytest.mark.parametrize(
    ("case", "status", "text"),
    [
        (lambda: [equal("N", 5, 5), Table("Sizes", pd.DataFrame({"n": [5]}))], 0, "Sizes"),
        (lambda: [equal("N", 5, 6)], 1, "MISS"),
        (lambda: [1 / 0], 1, "ZeroDivisionError"),
        (list, 1, "checked nothing"),
    ],
)
def test_exit_status_and_report(monkeypatch, capsys, case, status, text):
    monkeypatch.setattr(load_suite("weidner_zylkin"), "CASES", {"made_up": case})
    assert command.main(["weidner_zylkin"]) == status
    assert text in capsys.readouterr().out


def test_absent_data_are_reported_and_fail_on_request(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("HDFE_PML_DATA", str(tmp_path))
    monkeypatch.setenv("HDFE_PML_CACHE", str(tmp_path))
    assert command.main(["weidner_zylkin"]) == 0
    assert "SKIPPED three_way, two_way: no weidner_zylkin/trade" in capsys.readouterr().out
    assert command.main(["weidner_zylkin", "--require-data"]) == 1


def test_a_download_is_all_that_the_cases_need(monkeypatch, tmp_path, capsys):
    if not SOURCES.is_dir():
        lacking_data(f"no original files in {SOURCES}")
    monkeypatch.setenv("HDFE_PML_DATA", str(tmp_path))
    suites = ["advanced_guide", "counterfactuals", "log_of_gravity", "ppmlhdfe_trade_fta"]
    report = tmp_path / "report.html"
    assert command.main([*suites, "--download", "--require-data", "--report", str(report)]) == 0
    page = report.read_text("utf-8")
    assert "<td>0.5571853</td><td>0.5571853" in page
    assert "RTAsEffects.log" in page
    assert not re.search(r'src=|href="[^#]|class="miss"', page)


def test_a_failed_download_fails_the_run(monkeypatch, tmp_path, capsys):
    for name in "HDFE_PML_DATA", "HDFE_PML_CACHE", "HDFE_PML_MIRROR":
        monkeypatch.setenv(name, str(tmp_path))
    assert command.main(["weidner_zylkin", "--download"]) == 1
    assert "DOWNLOAD FAILED, weidner_zylkin: There is no file" in capsys.readouterr().out


def test_the_report_shows_a_miss(monkeypatch, tmp_path):
    cases = {"made_up": lambda: [equal("a < b", 5, 6)]}
    monkeypatch.setattr(load_suite("weidner_zylkin"), "CASES", cases)
    command.main(["weidner_zylkin", "--report", str(tmp_path / "report.html")])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert '<td>a &lt; b</td><td>5</td><td>6</td><td>equal</td><td><span class="miss">' in page


def test_data_from_pypi_need_no_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HDFE_PML_DATA", str(tmp_path))
    assert command.main(["stata_ships_and_weights", "--require-data", "--brief"]) == 0
    for case in ("auto_no_fe", "fatalities_nested_cluster", "alligators_fweight"):
        assert all(check.passed for check in load_suite("ppmlhdfe_small_logs").CASES[case]())


def test_unknown_suite_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(["gravity"])
    assert "log_of_gravity" in capsys.readouterr().err


def test_every_suite_is_documented():
    page = (ROOT / "docs/validation.md").read_text(encoding="utf-8")
    assert [name for name in suite_names() if f"`{name}`" not in page] == []
