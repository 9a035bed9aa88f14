"""The code in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import pkgutil
import re

import dask
import pytest
from helpers import ROOT

import hetreg as hr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [found.name for found in pkgutil.walk_packages(hr.__path__, "hetreg.")]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    (tmp_path / "examples/data").mkdir(parents=True)
    for data in (ROOT / "examples/data").glob("*.csv"):
        (tmp_path / "examples/data" / data.name).write_bytes(data.read_bytes())
    monkeypatch.chdir(tmp_path)
    for code, shown in BLOCK.findall(text):
        with dask.config.set(scheduler="synchronous"):
            exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.strip() == shown.strip()


def test_docstrings():
    results = [doctest.testmod(importlib.import_module(name), globs={}) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > len(hr.__all__)


@pytest.mark.parametrize("name", hr.__all__)
def test_a_public_name_is_documented(name):
    assert "Examples" in getattr(hr, name).__doc__
    assert f"`{name}" in (ROOT / "docs/reference.md").read_text(encoding="utf-8")
