"""A file is data: whatever is in it, loading runs no code and ends in a fit or a HetregError."""

import contextlib
import json
import os
import pickle
import random
import re
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import close, refused, reloaded, seeds

import hetreg as hr
from hetreg import limits
from hetreg.saved import allowed, json_file

VALID_FILES = sorted((Path(__file__).parent / "version_1").glob("*.fit.json"))
FUNCTIONS = {"hinge": lambda x: np.maximum(x - 30, 0)}


def document_of(path):
    document = json.loads(path.read_text())
    del document["checksum"]
    return document


def write_with_checksum(document, path):
    """As someone would who meant harm, and not a disk that failed."""
    path.write_text(json.dumps(document | {"checksum": json_file.checksum(document)}))
    return path


@pytest.fixture
def path(d, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    m = hr.fit("log(y) ~ np.sqrt(x)", d, weights="1 / np.sqrt(x)", variance="~ np.sqrt(x)")
    m.save("fit.json")
    return tmp_path / "fit.json"


# Saving


@pytest.mark.parametrize(
    "formula, arguments, cause",
    [
        ("y ~ x.clip(9)", {}, "the attribute or method .clip"),
        ("y.abs() ~ x", {}, "response .* method .abs"),
        ("y ~ I((x + z).abs())", {}, "an attribute or a method"),
        ("y ~ I(x[::-1].values)", {}, "an attribute or a method"),
        ("y ~ np.cumsum(x)", {}, "np.cumsum"),
        ("y ~ lag(x.abs())", {}, "method .abs"),
        ("y ~ x", {"weights": "w.abs()"}, "weights .* method .abs"),
        ("y ~ x", {"variance": "~ x.abs()"}, "method .abs"),
        ("y ~ C(g, coding)", {}, "a value of the type SumContrasts"),
    ],
)
def test_a_formula_that_a_file_cannot_hold_is_refused_at_once(d, path, formula, arguments, cause):
    coding = allowed.LISTED_FUNCTIONS["Sum"]()  # noqa: F841
    before = path.read_bytes()
    with refused(f"Cannot save the fit: .*{cause}.*fit again"):
        hr.fit(formula, d, **arguments).save(path)
    assert path.read_bytes() == before and os.listdir() == ["fit.json"]


def test_numpys_functions_are_known_under_any_name(d, tmp_path):
    import numpy  # noqa: F401
    from numpy import arctan  # noqa: F401

    m = hr.fit("y ~ numpy.log(x) + arctan(z)", d)
    close(reloaded(m, tmp_path).predict(d), m.fittedvalues)


def test_the_file_is_strict_json(d, tmp_path):
    with pytest.warns(hr.HetregWarning):
        hr.fit("y ~ x + I(2 * x) + I(t == 3)", d, scale=1, vcov="HC3").save(tmp_path / "fit.json")

    text = (tmp_path / "fit.json").read_text(encoding="ascii")
    document = json.loads(text, parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("hetreg-fit", 1)
    assert document["formula"] == "y ~ x + I(2 * x) + I(t == 3)" and '"NaN"' in text


def test_paths(d, path):
    m = hr.fit("y ~ x", d)
    for ask, message in [
        (lambda: m.save("fit.pkl"), "saved as JSON"),
        (lambda: m.save("table.DOCX"), r"summary\(\).save"),
        (lambda: m.save("no folder/fit.json"), "Cannot write"),
        (lambda: m.save(None), "path must be a file's name"),
        (lambda: hr.load(3), "path must be a file's name"),
        (lambda: hr.load("absent.json"), "Cannot load 'absent.json': .*Check its name"),
        (lambda: hr.load("a\0b"), "Cannot load"),
        (lambda: hr.load("."), "not a plain file"),
        (lambda: hr.load(path, [abs]), "functions must be a dict"),
        (lambda: hr.load(path, {"f": "abs"}), "functions must be a dict"),
    ]:
        with refused(message):
            ask()
    assert os.listdir() == ["fit.json"]


def test_a_fit_that_would_not_load_is_not_written(d, tmp_path, monkeypatch):
    monkeypatch.setattr(json_file, "MAX_SAVED_VALUES", 1000)
    with refused("Cannot save the fit: it has .* values.* Absorb a factor"):
        hr.fit("y ~ x + factor(firm)", d).save(tmp_path / "fit.json")
    assert list(tmp_path.iterdir()) == []


# Files that are not as they were saved


def test_a_file_may_be_spaced_ordered_and_encoded_anew(d, path):
    expected = hr.load(path).predict(d)

    def as_javascript_would(text):
        return int(float(text)) if float(text).is_integer() else float(text)

    document = json.loads(path.read_text(), parse_float=as_javascript_would)
    text = json.dumps(document, indent=4, sort_keys=True)
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert hr.load(path).predict(d).equals(expected)


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda text: text[:-40], "damaged: its JSON is cut short"),
        (lambda text: "", "not a saved fit, as it is not JSON"),
        (lambda text: "[1, 2]", 'not a saved fit, as it has no "format"'),
        (lambda text: text.encode("utf-16"), "in UTF-16.*save it as UTF-8"),
        (lambda text: b"\xfe" + text.encode(), "not text in UTF-8"),
        (lambda text: pickle.dumps(text), "looks like a pickle"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2 .* Upgrade"),
        (lambda text: text.replace('"version": 1', '"version": true'), "damaged: its version"),
        (lambda text: text.replace('"version": 1', '"version": 1, "version": 1'), "field twice"),
        (lambda text: text.replace('"kept": 160', '"kept": 161'), "checksum"),
        (lambda text: text.replace('"NaN"', "NaN"), "strict JSON"),
        (lambda text: text.replace(": 160", ": " + "9" * 5000), "over 100 digits"),
        (lambda text: '{"a":' * 33 + "1" + "}" * 33, "over 32 levels of nesting"),
        (lambda text: '["\\\\",' + "[" * 10**5, "levels of nesting"),
    ],
)
def test_a_damaged_foreign_or_newer_file(path, edit, message):
    content = edit(path.read_text())
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with refused(f"Cannot load .*{message}"):
        hr.load(path)


def test_brackets_in_a_text_are_not_nesting(d, tmp_path):
    d["g"] = d.g + '\\"' + "[" * 50
    m = hr.fit("y ~ g", d)
    close(reloaded(m, tmp_path).predict(d), m.fittedvalues)


def test_a_field_that_nothing_reads_is_refused(path):
    document = document_of(path)
    document["covariance"]["inflation"] = 2
    with refused("'covariance.inflation' is unknown"):
        hr.load(write_with_checksum(document, path))


PLACES = {
    "response": lambda document: document["response"],
    "regressor": lambda document: document["regressors"]["variables"][0],
    "weights": lambda document: document["weights"]["precisions"],
    "variance": lambda document: document["variance"]["covariates"]["variables"][0],
}
X = {"x": {"column": "x"}}
SQRT = {"f()": {"function": "np.sqrt"}}
CODE = [
    ("x.to_csv('made')", X),
    ("(x).to_csv('made')", X),
    ("f(x).to_csv('made')", X | SQRT),
    ("np.save('made', x)", X | {"np.save()": {"function": "np.save"}}),
    ("f('made', 'w') + x", X | {"f()": {"function": "open"}}),
    ("open('made', 'w') + x", X | {"open()": {"own": "open"}}),
    ("__import__('os').mkdir('made') + x", X),
    ("[f][0](x)", X | {"f": {"function": "np.sqrt"}}),
    ("f(x)(x)", X | SQRT),
    ("f(*x)", X | SQRT),
    ("f(**x)", X | SQRT),
    ("f(x, _state=1)", X | SQRT),
    ("f(x, ＿state=1)", X | SQRT),
    ("x if x else x", X),
    ("[x for x in x]", X),
    ("x" + " + 1" * limits.MAX_SAVED_EXPRESSION, X),
    ("(0 < " * 40 + "x" + " < 1)" * 40, X),
    ("x + v", X | {"v": {"value": {"pickle": "80"}}}),
    ("x + v", X | {"v": {"value": {"timestamp": ["2020-01-01T00:00:00+00:00", "dateutil/UTC"]}}}),
    ("x + v", X | {"v": {"value": {"timestamp": ["now"]}}}),
]


@pytest.mark.parametrize("place", PLACES)
def test_nothing_but_what_is_listed_gets_through(path, place):
    original = path.read_text()

    def load_with(expression, names):
        path.write_text(original)
        document = document_of(path)
        PLACES[place](document).update(expression=expression, names=names)
        return hr.load(write_with_checksum(document, path))

    load_with("f(x) + 1", X | SQRT)  # so an edit alone is not what is refused
    for expression, names in CODE:
        with refused("Cannot load"):
            load_with(expression, names)
    assert os.listdir() == ["fit.json"]


def test_a_sample_has_no_expression_of_its_own(path):
    document = document_of(path)
    sample = {"call": "np.sqrt(x).to_csv('made')", "inputs": [[1] * 7], "values": {"floats": []}}
    PLACES["regressor"](document)["samples"] = [sample]
    with refused("must be a call in the expression"):
        hr.load(write_with_checksum(document, path))


def test_the_names_of_whoever_loads_a_file_are_not_in_reach(d, tmp_path):
    calls = []

    def hinge(x):
        calls.append(x)
        return FUNCTIONS["hinge"](x)

    hr.fit("y ~ hinge(x)", d).save(tmp_path / "fit.json")
    calls.clear()
    with refused("calls hinge"):
        hr.load(tmp_path / "fit.json")

    hr.load(tmp_path / "fit.json", {"hinge": hinge}).summary()
    assert calls == []


def test_the_manual_lists_numpys_functions():
    page = (Path(__file__).parents[2] / "docs/saved-format.md").read_text(encoding="utf-8")
    (listed,) = re.findall(r"```text\n(abs .*?)```", page, re.DOTALL)
    assert listed.split() == list(allowed.NUMPY_FUNCTIONS)


# Seeded edits of valid files


@cache
def new_rows():
    from test_version_1 import new_rows

    return new_rows()[:12]


def use(saved):
    """All that a saved fit offers. A file that lies may give any numbers, or a refusal."""
    new = new_rows()
    questions = [
        lambda: (repr(saved), saved.cautions, saved.glance(), saved.cov_params()),
        lambda: saved.summary().to_text(),
        lambda: saved.structure_table(),
        lambda: saved.fixed_effects,
        lambda: saved.predict(new),
        lambda: saved.predict_interval(new),
        lambda: saved.predict_interval(new, "prediction"),
        lambda: saved.wald_test(list(saved.params.dropna().index[-2:])),
        lambda: hr.compare([saved], terms=list(saved.params.index[:1])).to_text(),
    ]
    for ask in questions:
        with contextlib.suppress(hr.HetregError):
            ask()


def places_in(value, rng):
    """Containers and keys, with only one item of each long list."""
    keys = list(value) if isinstance(value, dict) else range(len(value))
    if isinstance(value, list) and value and not isinstance(value[0], dict):
        keys = [rng.choice(keys)]
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places_in(value[key], rng)


ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 10**30, 0.0, -0.5, 1e308, 5e-324, "", "x", "NaN", "Infinity"),
    *([], [[]], [0], [None], ["x"], {}, {"column": "x"}, {"tuple": [[]]}, {"dict": [[1, 2]]}),
]
WORDS = """number basis logical text factor formula numbers labels power group additive index own
exponential frequency sampling precision classical robust satterthwaite clusters periods IRLS GLS
reml twostep bca timestamp g t firm""".split()  # noqa: SIM905


def edit_a_field(document, rng):
    places = list(places_in(document, rng))
    container, key = rng.choice(places)
    old = container[key]

    action = rng.random()
    if action < 0.1:
        del container[key]
    elif action < 0.3:
        container[key] = rng.choice(ODD_VALUES)
    elif isinstance(old, bool):
        container[key] = not old
    elif isinstance(old, int | float):
        container[key] = rng.choice([old + 1, old - 1, -old, 0, 1e300 * old, "NaN"])
    elif isinstance(old, str):
        container[key] = rng.choice([rng.choice(WORDS), old[:-1], old + "("])
    elif isinstance(old, list) and action < 0.7:
        container[key] = rng.choice([old[1:], old[::-1], old + old[:1], []])
    else:  # a part from elsewhere, by preference one of the same name
        alike = [(other, name) for other, name in places if name == key and other is not container]
        other, name = rng.choice(alike or places)
        container[key] = rng.choice([json.loads(json.dumps(other[name])), None])


@pytest.mark.parametrize("seed", seeds(4, quick=1))
def test_edited_fields(tmp_path, seed):
    rng = random.Random(seed)
    n_loaded = 0
    for valid in VALID_FILES * 6:
        document = document_of(valid)
        for _ in range(rng.choice([1, 1, 2])):
            edit_a_field(document, rng)
        write_with_checksum(document, tmp_path / "fit.json")

        with warnings.catch_warnings(), contextlib.suppress(hr.HetregError):
            warnings.simplefilter("ignore")
            saved = hr.load(tmp_path / "fit.json", FUNCTIONS)
            n_loaded += 1
            use(saved)
    assert 0 < n_loaded < 6 * len(VALID_FILES)


@pytest.mark.parametrize("seed", seeds(2))
def test_edited_bytes(tmp_path, seed):
    """An accident either changes nothing, as in the spacing, or is found."""
    rng = random.Random(seed)
    for valid in VALID_FILES * 10:
        content = bytearray(valid.read_bytes())
        start = rng.randrange(len(content))
        stop = start + rng.choice([0, 1, 1, 1, 50, len(content)])
        content[start:stop] = rng.choice([b"", b"7", b"-", b'"', b"[", rng.randbytes(1), b"\0" * 9])
        (tmp_path / "fit.json").write_bytes(content)

        with contextlib.suppress(hr.HetregError):
            hr.load(tmp_path / "fit.json", FUNCTIONS)
            assert json.loads(content) == json.loads(valid.read_bytes())


# Files past a limit

LOAD_UNDER_A_CAP = """
import resource, sys
import hetreg as hr

in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 10**9, resource.RLIM_INFINITY))
for path in sys.argv[1:]:
    try:
        hr.load(path)
    except hr.HetregError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_huge_files_are_refused_within_a_gigabyte(tmp_path):
    size = limits.MAX_SAVED_BYTES
    contents = {
        "levels of nesting": b"[" * (size // 10),
        "lists and objects": b"[" + b"[]," * (size // 3 - 1) + b"0]",
        "values": b"[" + b"0," * (size // 10) + b"0]",
        'no "format"': b"[" + b'"ab",' * (limits.MAX_SAVED_VALUES - 2) + b"0]",
    }
    paths = [tmp_path / f"{j}.json" for j in range(len(contents) + 1)]
    for path, content in zip(paths, contents.values(), strict=False):
        path.write_bytes(content)
    with paths[-1].open("wb") as sparse:
        sparse.truncate(100 * size)

    command = [sys.executable, "-c", LOAD_UNDER_A_CAP, *paths]
    messages = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for path in paths:
        path.unlink()

    for message, cause in zip(messages.splitlines(), [*contents, "bytes"], strict=True):
        assert cause in message
