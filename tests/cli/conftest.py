from typing import NamedTuple

import pytest

from hdfe_pml.cli import main
from tests.panels import random_panel


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def data(tmp_path, monkeypatch):
    """The frame in data.csv, in an otherwise empty working folder."""
    monkeypatch.chdir(tmp_path)
    frame = random_panel(1)
    frame["period"] = frame.groupby("g").cumcount()
    frame["partner"] = (frame["g"] + 1 + frame.index % 59) % 60
    frame["embargo"] = ((frame["y"] == 0) & (frame.index % 9 == 0)).astype(int)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def run(capsys, data):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return Result(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(run):
    """Runs a command that must fail with one line, and gives that line."""

    def refused(*arguments):
        status, out, err = run(*arguments)
        assert (status, out) == (1, "")
        assert err.startswith("Error: ")
        assert err.count("\n") == 1
        return err

    return refused
