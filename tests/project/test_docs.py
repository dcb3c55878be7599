"""The manual's examples run, and its links lead somewhere."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hdfe_pml as hp
from tests.outside import lacking_data

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OUTPUT = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Python blocks, and the lines of shell blocks that call the command line."""
    found = []
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        lines = code.replace("\\\n", " ").splitlines()
        commands = [("sh", line) for line in lines if line.startswith("hdfe-pml ")]
        found += [(language, code)] if language == "python" else commands
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    for name in re.findall(r'datasets\.load\("(\w+)"', page.read_text("utf-8")):
        try:
            hp.datasets.load(name)
        except hp.DataError as error:
            lacking_data(error)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            command = [sys.executable, "-m", "hdfe_pml", *shlex.split(code, comments=True)[1:]]
            result = subprocess.run(command, capture_output=True, text=True)
            assert result.returncode == 0, f"{code}\n{result.stderr}"
    printed = " ".join(capsys.readouterr().out.split())
    for shown in OUTPUT.findall(page.read_text("utf-8")):
        assert " ".join(shown.split()) in printed


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), f"{path} does not exist"
        assert not anchor or anchor in anchors(target), f"{target.name} has no heading {anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def public_callables():
    for module in hp, hp.gravity, hp.datasets:
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield name, value
            # A variance's methods are for the estimators to call.
            if inspect.isclass(value) and not hasattr(value, "degrees"):
                methods = inspect.getmembers(value, inspect.isfunction)
                yield from ((f"{name}.{n}", method) for n, method in methods if n[0] != "_")


def test_every_public_docstring_names_its_arguments():
    lacking = {}
    for name, value in public_callables():
        text = inspect.getdoc(value)
        assert text, name
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            names = [p for p in inspect.signature(value).parameters if p[0] != "_" and p != "self"]
            lacking[name] = [p for p in names if not re.search(rf"\b{p}\b", text)]
    assert {name: names for name, names in lacking.items() if names} == {}
