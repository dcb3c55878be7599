import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp

PROGRAM = [sys.executable, "-m", "hdfe_pml"]


def test_version(run):
    assert run("--version") == (0, f"hdfe-pml {hp.__version__}\n", "")


def test_check_finds_the_planted_rows(run, refused, data):
    command = "check", "data.csv", "y ~ x1 + embargo | a"
    record = json.loads(run(*command, "--format", "json", "--save-rows", "rows.csv").out)
    saved = pd.read_csv("rows.csv")
    assert record["rows"] == list(np.flatnonzero(data["embargo"]) + 1)
    assert saved["separated"].equals(data["embargo"] == 1)
    assert (saved["certificate"] > 0).equals(saved["separated"])
    assert "embargo" in run(*command).out
    assert run("check", "data.csv", "y ~ x1 | a").out.startswith("No row is separated")
    assert "--tolerance does not apply" in refused(*command, "--tolerance", "1e-6")


def test_demo_shows_estimates_near_the_truth(run):
    status, out, _ = run("demo", "--countries", "60", "--years", "10")
    assert status == 0
    truth = hp.simulate_gravity(3, 2).attrs["truth"]
    for line in out.split("\n\n")[-2].splitlines()[-2:]:
        name, *numbers = line.split()
        shown, estimate, error = map(float, numbers[:3])
        assert shown == truth[name]
        assert abs(estimate - shown) < 4 * error


def test_stata_matches_the_formula(run, data):
    command = "ppmlhdfe y x1 L.x2 [pw=w], absorb(a b) cluster(g) irr level(90)"
    flags = ["--panel", "g", "--time", "period", "--format", "json"]
    record = json.loads(run("stata", "data.csv", command, *flags).out)
    lagged = data.assign(lag=data.groupby("g")["x2"].shift())
    fit = hp.ppml("y ~ x1 + lag | a + b", lagged, weights="w", cluster="g")
    found = pd.DataFrame(record["coefficients"]).drop(columns="term")
    np.testing.assert_allclose(found, fit.tidy(0.9, irr=True), rtol=1e-6)


def test_stata_variables_are_saved_or_mentioned(run, refused, data):
    command = "stata", "data.csv", "y x1, absorb(a b) d(sum_fe)"
    assert "--save-variables" in run(*command).err
    assert run(*command, "--save-variables", "v.csv").err == ""
    expected = hp.ppml("y ~ x1 | a + b", data).predict(kind="d")
    np.testing.assert_allclose(pd.read_csv("v.csv")["sum_fe"], expected, atol=1e-8)
    assert list(pd.read_csv("v.csv")) == ["row", "a", "b", "sum_fe"]
    assert "creates none" in refused("stata", "data.csv", "y x1", "--save-variables", "w.csv")


@pytest.mark.parametrize(
    ("failure", "status", "start"),
    [(MemoryError, 1, "Error: Out of memory"), (KeyboardInterrupt, 130, "Interrupted")],
)
def test_stopping_is_one_line(run, monkeypatch, failure, status, start):
    def stop(*_, **__):
        raise failure

    monkeypatch.setattr(hp, "ppml", stop)
    result = run("fit", "data.csv", "y ~ x1")
    assert (result.status, result.err.count("\n")) == (status, 1)
    assert result.err.startswith(start)


def test_an_ascii_console(data):
    data.rename(columns={"x1": "größe"}).to_csv("data.csv", index=False)
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    command = [*PROGRAM, "fit", "data.csv", "y ~ größe | a"]
    result = subprocess.run(command, env=environment, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    assert rb"gr\xf6\xdfe" in result.stdout


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([*PROGRAM, "--version"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")


def test_appending_results_to_the_input_is_refused(refused, monkeypatch):
    with open("data.csv", "a") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        assert "Standard output is the input" in refused("fit", "data.csv", "y ~ x1")
