import csv
import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from hdfe_pml.cli import outputs

FIT = ("fit", "data.csv", "y ~ x1 | a + b")


@pytest.mark.parametrize(("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet)])
def test_saved_tables_merge_back_and_add_up(run, data, suffix, read):
    data.loc[3, "x1"] = np.nan
    data.to_csv("data.csv", index=False)
    flags = f"--save-predictions p.{suffix} --save-effects e.{suffix} --save-sample s.{suffix}"
    flags += " --predict mu --predict xb --residual response --id t"
    assert run("fit", "data.csv", "y ~ x1 | a^c + b", *flags.split()).status == 0
    rows, effects, sample = (read(f"{name}.{suffix}") for name in "pes")
    assert list(rows) == ["row", "a", "c", "b", "t", "mu", "xb", "response_residual"]
    assert rows[["a", "c", "b", "t"]].equals(data[["a", "c", "b", "t"]])
    assert sample.loc[sample["sample"] == "missing", "row"].tolist() == [4]
    assert rows["mu"].notna().equals(sample["sample"] == "used")
    total = rows["xb"]
    for name, part in effects.groupby("effect"):
        total = total + rows.merge(part, how="left", on=name.split("^"))["value"]
    used = rows["mu"].notna()
    np.testing.assert_allclose(np.exp(total[used]), rows["mu"][used], rtol=1e-7)
    np.testing.assert_allclose(
        (rows["mu"] + rows["response_residual"])[used], data["y"][used], atol=1e-9
    )


def test_text_cannot_become_a_formula(run, data):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", "-1", "0101", "101", "NA", "DE"]
    data.assign(**{"=id": np.array(labels)[data["a"]], "row": data["b"]}).to_csv(
        "data.csv", index=False
    )
    flags = ["--save-predictions", "p.csv", "--predict", "d", "--save-sample", "s.parquet"]
    status, _, err = run("fit", "data.csv", "y ~ x1 | `=id` + row", *flags)
    header, *rows = csv.reader(Path("p.csv").read_text().splitlines())
    assert status == 0
    assert "apostrophe" in err
    assert header == ["_row", "'=id", "row", "d"]
    assert {row[1] for row in rows} == {*(f"'{text}" for text in labels[:4]), *labels[4:]}
    assert min(float(row[3]) for row in rows) < 0
    assert set(pd.read_parquet("s.parquet")["=id"]) == set(labels)


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(hp, "ppml", lambda *_, **__: pytest.fail("paths are checked first"))


@pytest.mark.usefixtures("no_fitting")
@pytest.mark.parametrize(
    "flag", ["--output", "--save-predictions", "--save-effects", "--save-sample"]
)
def test_the_input_is_never_overwritten(refused, flag):
    before = Path("data.csv").read_bytes()
    os.symlink("data.csv", "soft.csv")
    os.link("data.csv", "hard.csv")
    os.symlink(".", "here")
    for name in ("data.csv", "soft.csv", "hard.csv", "here/data.csv", os.path.abspath("data.csv")):
        assert "is the input" in refused(*FIT, flag, name)
    assert Path("data.csv").read_bytes() == before


@pytest.mark.usefixtures("no_fitting")
def test_a_parquet_folder_is_left_alone(refused, data):
    data.to_parquet("parts", partition_cols=["c"])
    os.link(next(Path("parts").rglob("*.parquet")), "linked.parquet")
    command = "fit", "parts", "y ~ x1", "--save-sample"
    assert "inside the input folder" in refused(*command, "parts/c=0/new.parquet")
    assert "is the input" in refused(*command, "linked.parquet")


@pytest.mark.usefixtures("no_fitting")
def test_paths_that_cannot_work(refused):
    os.mkdir("folder.csv")
    os.symlink("same.csv", "alias.csv")
    os.symlink("loop.csv", "loop.csv")
    assert "also the file for --output" in refused(
        *FIT, "-o", "same.csv", "--save-sample", "alias.csv"
    )
    assert "does not exist" in refused(*FIT, "-o", "absent/r.csv")
    assert "is a folder" in refused(*FIT, "-o", "folder.csv")
    assert "not a regular file" in refused(*FIT, "-o", "loop.csv")
    assert "Cannot write" in refused(*FIT, "-o", "n" * 300 + ".csv")
    assert "without fixed effects" in refused(
        "fit", "data.csv", "y ~ x1", "--save-effects", "e.csv"
    )


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "Disk full"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_old_files_as_they_were(run, monkeypatch, failure, status):
    def half_written(table, stream, suffix):
        stream.write(b"row,")
        raise failure

    monkeypatch.setattr(outputs, "write_frame", half_written)
    for name in ("r.json", "p.csv"):
        Path(name).write_text("old")
    result = run(*FIT, "-o", "r.json", "--save-predictions", "p.csv")
    assert (result.status, result.err.count("\n")) == (status, 1)
    assert sorted(os.listdir()) == ["data.csv", "p.csv", "r.json"]
    assert Path("r.json").read_text() == Path("p.csv").read_text() == "old"


def test_replacing_keeps_links_and_permissions(run):
    Path("real.txt").write_text("old")
    os.chmod("real.txt", 0o600)
    os.symlink("real.txt", "link.txt")
    assert run(*FIT, "-o", "link.txt").status == 0
    assert Path("link.txt").is_symlink()
    assert Path("real.txt").read_text().startswith("Poisson")
    assert os.stat("real.txt").st_mode & 0o777 == 0o600
