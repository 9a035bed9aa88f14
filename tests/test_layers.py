"""Imports run one way, in the order that docs/architecture.md lists."""

import re

from helpers import ROOT


def test_each_package_imports_only_from_those_above_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## The seams")[0]
    order = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", page, re.MULTILINE)))
    files = [path for path in (ROOT / "hetreg").rglob("*.py") if path.name != "__init__.py"]
    for path in files:
        package = path.relative_to(ROOT / "hetreg").parts[0].removesuffix(".py")
        for other in re.findall(r"from hetreg\.(\w+)", path.read_text(encoding="utf-8")):
            assert order.index(other) <= order.index(package), (path.name, other)
    assert len(files) > len(order)
