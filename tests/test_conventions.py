"""Rules of docs/contributing.md that hold for the whole source."""

import ast
import importlib
import inspect
import pickle
import pkgutil
import re
from functools import cached_property
from typing import get_args, get_type_hints

import pytest
from helpers import ROOT

import hetreg as hr
from hetreg.caching import Caching
from hetreg.call import FitOptions, OptionChanges
from hetreg.caution_codes import CautionCode

SOURCES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "hetreg").rglob("*.py")}


def public_callables():
    """Each public function, constructor and method, by name."""
    for name in hr.__all__:
        value = getattr(hr, name)
        if inspect.isfunction(value) or hasattr(value, "__dataclass_fields__"):
            yield name, value
        if value in (hr.Fit, hr.Table, hr.HypothesisTest):
            for method_name, method in inspect.getmembers(value, inspect.isfunction):
                if not method_name.startswith("_"):
                    yield f"{name}.{method_name}", method


def test_public_signatures_say_what_they_take():
    annotations = {
        f"{name}({parameter.name})": parameter.annotation
        for name, function in public_callables()
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    }
    assert len(annotations) > 200

    vague = [
        where
        for where, annotation in annotations.items()
        if annotation is inspect.Parameter.empty or re.search(r"\bAny\b", str(annotation))
    ]
    assert vague == []


def test_an_option_is_a_literal():
    """A parameter whose default is a string offers a choice, which its type must list."""
    plain_strings = [
        f"{name}({parameter.name})"
        for name, function in public_callables()
        for parameter in inspect.signature(function).parameters.values()
        if isinstance(parameter.default, str) and parameter.annotation in ("str", str)
    ]
    assert plain_strings == ["HypothesisTest(statistic_name)"]


def test_update_is_typed_to_take_the_options_of_fit():
    """Python cannot derive a TypedDict from a dataclass, so the list is written twice."""
    assert get_type_hints(OptionChanges) == get_type_hints(FitOptions)

    keywords = set(inspect.signature(hr.fit).parameters) - {"formula", "data", "vcov"}
    assert set(get_type_hints(FitOptions)) == keywords


def test_every_cache_stays_out_of_pickles():
    modules = [module.name for module in pkgutil.walk_packages(hr.__path__, "hetreg.")]
    with_caches = {
        cls
        for name in modules
        for _, cls in inspect.getmembers(importlib.import_module(name), inspect.isclass)
        if cls.__module__ == name
        and any(isinstance(value, cached_property) for value in vars(cls).values())
    }
    assert hr.Fit in with_caches

    def chooses_what_is_pickled(cls):
        return issubclass(cls, Caching) or cls.__reduce__ is not object.__reduce__

    assert [cls for cls in with_caches if not chooses_what_is_pickled(cls)] == []


def test_the_manual_lists_every_caution_code_and_no_other():
    page = (ROOT / "docs/cautions.md").read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\|(.*?)\|", page, re.MULTILINE))
    assert set(re.findall(r"`(.*?)`", first_cells)) == set(get_args(CautionCode))


@pytest.mark.parametrize("code", get_args(CautionCode))
def test_a_caution_code_is_well_formed_and_in_use(code):
    assert re.fullmatch(r"[a-z]+(-[a-z]+)*", code)
    files = [path.name for path, source in SOURCES.items() if f'"{code}"' in source]
    assert set(files) - {"caution_codes.py"}


def test_a_caution_keeps_its_code_wherever_it_goes(d):
    m = hr.fit("y ~ I(firm < 2)", d, vcov=hr.Cluster("firm"))
    beside_another = hr.compare([m, m.with_vcov("classical")])
    holders = [m, m.summary(), m.wald_test("I(firm < 2)"), beside_another]

    for holder in [*holders, pickle.loads(pickle.dumps(m.summary()))]:
        (caution,) = holder.cautions
        assert isinstance(caution, str) and caution.code == "low-coverage"
    assert beside_another.cautions[0].startswith("For (1): The 95% interval")
    assert hr.fit("y ~ x", d).summary().cautions == ()


def test_no_array_has_the_systems_own_int():
    """Under numpy 1 it is 32 bits on Windows. Positions are np.intp, and values np.int64."""

    def types_asked_for(call):
        yield from (keyword.value for keyword in call.keywords if keyword.arg == "dtype")
        if isinstance(call.func, ast.Attribute) and call.func.attr == "astype":
            yield from call.args[:1]

    uses = [
        f"{path.name}:{node.lineno}"
        for path, source in SOURCES.items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
        for dtype in types_asked_for(node)
        if ast.unparse(dtype) in ("int", "'int'", "np.int_")
    ]
    assert uses == []
