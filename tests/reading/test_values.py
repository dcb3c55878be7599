"""What the text in a column becomes."""

import numpy as np
import pandas as pd
import pytest

from hdfe_pml.errors import DataError, HdfeWarning

ID, NUMBER, INFERRED = {"ids": ["x"]}, {"numbers": ["x"]}, {}


@pytest.fixture
def column(saved):
    def read(values, role, separator=",", **options):
        lines = [f"key{separator}x", *(f'k{separator}"{value}"' for value in values)]
        return saved("\n".join(lines), **options).read(["x"], **role)["x"]

    return read


def listed(series):
    return [None if pd.isna(value) else value for value in series.tolist()]


@pytest.mark.parametrize(
    ("values", "role", "expected"),
    [
        (["NA", "DE", ".", ""], ID, ["NA", "DE", None, None]),
        (["NA", "NA"], ID, ["NA", "NA"]),
        (["1990", "NA", "1991"], ID, [1990, None, 1991]),
        (["0101", "101", "NA"], ID, ["0101", "101", None]),
        (["0101", "0202"], ID, ["0101", "0202"]),
        (["0101", "101"], INFERRED, ["0101", "101"]),
        (["01", "12"], INFERRED, [1, 12]),
        (["0101", "101"], NUMBER, [101, 101]),
        (["01", "12"], ID | NUMBER, [1, 12]),
        (["1.1", "1.10"], ID, ["1.1", "1.10"]),
        (["0.5", "1.5"], ID, [0.5, 1.5]),
        (["99999", "1e+05", "1.2e+11"], ID, [99999, 100000, 120000000000]),
        (["1E5", "100000"], ID, ["1E5", "100000"]),
        (["0x10", "16"], ID, ["0x10", "16"]),
        (["1e+" + "9" * 20, "1"], ID, ["1e+" + "9" * 20, "1"]),
        (["1", "2", "9999AA"], ID, ["1", "2", "9999AA"]),
        (["9007199254740993", "", "9007199254740992"], ID, [2**53 + 1, None, 2**53]),
        (["9007199254740993", ""], INFERRED, [2**53 + 1, None]),
        ([str(10**20), str(10**20 + 1)], ID, [str(10**20), str(10**20 + 1)]),
        (["TRUE", "false", "NA"], INFERRED, [1, 0, None]),
        (["+1", " 2 ", "-inf", "NaN"], NUMBER, [1, 2, -np.inf, None]),
        (["12,34,567", "5"], NUMBER, [1234567, 5]),
        (["31.01.2024", "01.02.2024"], INFERRED, ["31.01.2024", "01.02.2024"]),
        (["", "NA"], NUMBER, [None, None]),
        (["", ""], ID, [None, None]),
        (["1"] * 1500 + ["2.5"], INFERRED, [1] * 1500 + [2.5]),
    ],
)
def test_values(column, values, role, expected):
    assert listed(column(values, role)) == expected


def test_ids_with_gaps_stay_integers(column):
    assert column(["1990.0", "", "1991.0"], ID).dtype == "Int64"
    assert column(["1990", "", "1991"], INFERRED).dtype == np.float64


@pytest.mark.parametrize("decimal", ".,")
def test_floats_round_trip(column, decimal):
    random = np.random.default_rng(1)
    numbers = random.normal(size=3000) * 10.0 ** random.integers(-300, 300, 3000)
    spelled = [repr(number).replace(".", decimal) for number in numbers.tolist()]
    assert column(spelled, NUMBER, ";").tolist() == numbers.tolist()


@pytest.mark.parametrize(
    ("values", "role", "cause"),
    [
        (["1", "n/a", "2", "n/a", "3"], INFERRED, "'n/a' on line 3.*2 such values.*--missing"),
        (["..", "..", "..", "1.5"], INFERRED, "'..' on line 2.*3 such values"),
        (["1", "2", "12,3"], INFERRED, "'12,3' on line 4.*--decimal"),
        (["1.5", "2.5", "12,3"], INFERRED, "'12,3' on line 4"),
        (["1.5", "#DIV/0!"], NUMBER, "'#DIV/0!' on line 3.*--missing"),
        (["$1,200", "$15"], INFERRED, "without units"),
        (["(0.4)", "0.5-", "1"], INFERRED, "2 such values"),
        (["１２", "3"], INFERRED, "'１２' on line 2"),
        (["a", "b"], NUMBER, "'a' on line 2.*2 such values"),
        (["1,234", "5"], NUMBER, "'1,234' on line 2, which may mean 1234.*--decimal"),
        (["1", "2", "#N/A"], ID, "'#N/A' on line 4, among numeric codes"),
        (["1.23457E+11", "5"], ID, "lost its last digits"),
        (["1.2345678901234568e+17", "5"], ID, "lost its last digits"),
        (["0101", "101"], ID | NUMBER, "'0101' and '101' are two codes"),
    ],
)
def test_doubtful_values(column, values, role, cause):
    with pytest.raises(DataError, match=cause):
        column(values, role)


@pytest.mark.parametrize("separator", ";\t")
def test_one_point_two_three_four(column, separator):
    values = ["1.234", "987"]
    with pytest.raises(DataError, match="may mean 1234"):
        column(values, NUMBER, separator)
    assert listed(column(values, NUMBER, separator, decimal=".")) == [1.234, 987]
    assert listed(column(values, NUMBER, separator, decimal=",")) == [1234, 987]
    assert listed(column(values, NUMBER, separator, thousands=".")) == [1234, 987]
    assert listed(column(values, NUMBER, separator, thousands="")) == [1.234, 987]


def test_dotted_codes_do_not_settle_a_comma(saved):
    with pytest.raises(DataError, match="may mean 1234"):
        saved("nace;x\n10.1;1,234\n10.2;2,500\n").read(["x"])


def test_declared_mark_is_enforced(column):
    with pytest.raises(DataError, match=r"'1\.5' on line 2"):
        column(["1.5"], NUMBER, decimal=",")


def test_missing_option(column):
    values = ["n/a", "-999.0", "-999", "1.5"]
    assert listed(column(values, NUMBER, missing=["n/a", -999])) == [None, None, None, 1.5]
    assert listed(column(["NA", "DE"], ID, missing="NA")) == [None, "DE"]


def test_na_outside_two_letter_codes_is_kept_with_a_warning(column):
    with pytest.warns(HdfeWarning, match="'NA' on line 3.*kept as a level"):
        assert listed(column(["DEU", "NA"], ID)) == ["DEU", "NA"]
    assert listed(column(["DEU", "NA"], ID, missing="")) == ["DEU", "NA"]


@pytest.mark.parametrize("pair", [["DE", "de"], ["DE", "DE."], ["DE", "ＤＥ"], ["d'I", "d’I"]])
def test_lookalike_levels_stay_apart_with_a_warning(column, pair):
    with pytest.warns(HdfeWarning, match="different levels"):
        assert listed(column(pair, ID)) == pair


@pytest.mark.parametrize("values", [["1", "2"], ["1.5", "2"], ["01", "02"]])
def test_frame_is_writable(column, values):
    series = column(values, NUMBER)
    series.iloc[0] = 7
    assert listed(series) == [7, 2]
