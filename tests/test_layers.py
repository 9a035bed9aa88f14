"""Imports run one way, in the order that docs/architecture.md lists."""

import re

from helpers import ROOT


def imports():
    """Each package, with the others that it imports."""
    found = {}
    for path in (ROOT / "hetreg").rglob("*.py"):
        package = path.relative_to(ROOT / "hetreg").parts[0].removesuffix(".py")
        others = re.findall(r"from hetreg\.(\w+)", path.read_text(encoding="utf-8"))
        found.setdefault(package, set()).update(set(others) - {package})
    del found["__init__"]
    return found


def test_each_package_imports_only_from_those_above_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## The seams")[0]
    order = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", page, re.MULTILINE)))
    found = imports()
    assert set(found) == set(order)
    for package, others in found.items():
        assert others <= set(order[: order.index(package)]), package


def test_tables_and_the_last_five_packages_stand_apart():
    found, last = imports(), {"hypotheses", "margins", "calibration", "diagnostics", "report"}
    # Of data, it needs only the rule for which labels are the same.
    basics = {"caching", "errors", "cautions", "checks", "limits", "files", "internals"}
    assert found["tables"] <= basics | {"data"}
    assert not any(found[package] & last for package in last)
