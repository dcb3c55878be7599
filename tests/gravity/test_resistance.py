import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hdfe_pml as hp
from hdfe_pml.cli import main

ROLES = {"openness": "openness", "output": "output", "spending": "spending", "reference": "c0"}


def long_table(openness, output, spending):
    i, j = np.indices(np.shape(openness)).reshape(2, -1)
    names = np.array([f"c{k}" for k in range(len(output))])
    totals = {"output": np.asarray(output)[i], "spending": np.asarray(spending)[j]}
    columns = {"exporter": names[i], "importer": names[j], "openness": np.ravel(openness)}
    return pd.DataFrame(columns | totals).sample(frac=1, random_state=0)


def solve(table, **changes):
    return hp.gravity.solve_resistance(table, **ROLES | changes)


def random_world(seed, border=0.1, closed=0.0):
    rng = np.random.default_rng(seed)
    openness = border * rng.lognormal(0, 2, (9, 9)) * (rng.random((9, 9)) >= closed)
    np.fill_diagonal(openness, 1)
    output = rng.lognormal(0, 3, 9)
    spending = output * rng.lognormal(0, 0.3, 9)
    return openness, output, spending * output.sum() / spending.sum()


@pytest.mark.parametrize("border", [1, 1e-3, 1e-9, 1e-40])
@pytest.mark.parametrize("seed", range(3))
def test_both_equations_hold(seed, border):
    openness, output, spending = random_world(seed, border, closed=0.1 * seed)
    table = long_table(openness, output, spending)
    found = solve(table, reference="c3")
    inward, outward = found.countries[["inward_term", "outward_term"]].to_numpy().T
    assert inward[3] == 1
    assert_allclose((output / outward) @ openness, inward, rtol=1e-12)
    assert_allclose(openness @ (spending / inward), outward, rtol=1e-12)
    assert_allclose(found.flows.groupby(table["exporter"]).sum(), output, rtol=1e-12)


@pytest.mark.parametrize("border", [1e-4, 1e-15, 1e-60])
def test_near_autarky_the_terms_are_right_and_not_only_the_residual(border):
    # With symmetric costs and no deficits, the two terms are proportional. Tilting the costs by
    # a factor for each exporter hides that from the solver, and must move only the outward term.
    openness, output, _ = random_world(4, border)
    tilt = np.random.default_rng(1).lognormal(0, 3, 9)
    found = solve(long_table((openness + openness.T) * tilt[:, None], output, output)).countries
    ratio = found["outward_term"] / tilt / found["inward_term"]
    assert_allclose(ratio, ratio.iloc[0], rtol=1e-12)


def test_blocs_that_barely_trade_get_a_warning():
    openness = np.kron(np.eye(2), np.ones((2, 2))) + 1e-14
    with pytest.warns(hp.HdfeWarning, match="within a group"):
        solve(long_table(openness, [1, 2, 3, 4], [1, 2, 3, 4]))


def test_groups_costs_and_other_frames():
    tables = {year: long_table(*random_world(year)) for year in (1, 2)}
    panel = pd.concat([t.assign(year=year) for year, t in tables.items()]).sample(frac=1)
    panel["cost"] = panel["openness"] ** -0.25
    found = solve(pl.from_pandas(panel), openness=None, cost="cost", theta=4, by="year").countries
    for year, table in tables.items():
        alone = solve(table).countries
        assert_allclose(found.loc[year, "outward"], alone["outward_term"] ** -0.25, rtol=1e-11)


def test_a_country_that_produces_nothing_still_has_both_terms():
    openness, output, spending = random_world(0)
    output[2] = 0
    found = solve(long_table(openness, output, spending), rescale=True).countries
    assert found["spending"].sum() == pytest.approx(output.sum())
    demand = found["spending"] / found["inward_term"]
    assert_allclose(openness @ demand, found["outward_term"], rtol=1e-12)


@pytest.mark.parametrize(
    ("openness", "output", "spending", "message"),
    [
        ([[1, 1], [1, 1]], [1, 2], [1, 2.001], "world spending is 3.001"),
        ([[1, 0], [0, 1]], [1, 2], [1, 2], "2 disconnected groups"),
        ([[0, 0], [1, 1]], [1, 2], [1, 2], "'c0' could sell"),
        ([[1, 0], [1, 1]], [2, 1], [1, 2], "exporters 'c0' have output of 2"),
        ([[1, 0], [1, 1]], [1, 2], [1, 2], "leave no solution"),
        ([[1, -1], [1, 1]], [1, 2], [1, 2], "negative"),
        ([[1, np.nan], [1, 1]], [1, 2], [1, 2], "missing"),
    ],
)
def test_systems_without_a_solution(openness, output, spending, message):
    with pytest.raises(hp.DataError, match=f"In year 7: .*{message}"):
        solve(long_table(openness, output, spending).assign(year=7), by="year")


def test_zero_patterns_are_judged_as_a_linear_programme_judges_them():
    from scipy.optimize import linprog

    verdicts = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        links = (rng.random((5, 5)) < 0.3) | np.eye(5, dtype=bool) | np.eye(5, k=1, dtype=bool)
        output = rng.integers(1, 6, 5)
        spending = rng.permutation(output)
        i, j = np.nonzero(links)
        sums = np.vstack([np.eye(5)[i].T, np.eye(5)[j].T])
        # Maximise the least flow on an open route.
        system = np.column_stack([sums, sums.sum(axis=1)])
        best = linprog(-np.eye(len(i) + 1)[-1], A_eq=system, b_eq=np.append(output, spending))
        verdicts.append(best.success and -best.fun > 1e-9)
        table = long_table(links * rng.lognormal(size=(5, 5)), output, spending)
        if verdicts[-1]:
            assert solve(table).residual < 1e-12
        else:
            with pytest.raises(hp.DataError, match="no solution"):
                solve(table)
    assert 5 < sum(verdicts) < 25


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": "C0"}, "Did you mean 'c0'"),
        ({"cost": "openness"}, "either cost"),
        ({"theta": -4}, "positive"),
        ({"flow": "output"}, "either flow"),
        ({"output": "spending"}, "varies within the exporter"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(hp.HdfeError, match=message):
        solve(long_table(*random_world(0)), **changes)


def test_absent_and_repeated_pairs_are_refused():
    table = long_table(*random_world(0))
    with pytest.raises(hp.DataError, match="no home sales"):
        solve(table.query("exporter != importer"))
    with pytest.raises(hp.DataError, match="`by`"):
        solve(pd.concat([table, table]))


def test_command_estimates_or_takes_the_costs(tmp_path, capsys):
    table = long_table(*random_world(0))
    expected, path = solve(table, theta=4), str(tmp_path / "pairs.csv")
    table.assign(trade=expected.flows).to_csv(path, index=False)
    for arguments in (
        ["--openness", "openness", "--production", "output", "--spending", "spending"],
        ["--openness", "openness", "--flow", "trade"],
        ["--formula", "trade ~ log(openness) | exporter + importer"],
    ):
        shared = ["--reference", "c0", "--theta", "4", "--format", "json"]
        with pytest.raises(SystemExit, match="0"):
            main(["resistance", path, *shared, *arguments])
        rows = pd.DataFrame(json.loads(capsys.readouterr().out)["countries"])
        assert_allclose(rows.set_index("country"), expected.countries, rtol=1e-7)
    with pytest.raises(SystemExit, match="1"):
        main(["resistance", path, *shared, *arguments, "--flow", "trade"])
    assert "--flow does not apply" in capsys.readouterr().err
