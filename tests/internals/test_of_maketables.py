"""maketables reads a fit with absorbed effects by its plug-in format, and is left as it was."""

import pickle
import subprocess
import sys

import pandas as pd
import pytest
from helpers import F

import hetreg as hr

maketables = pytest.importorskip("maketables")
extractors = pytest.importorskip("maketables.extractors")

ABSORBED = f"{F} | firm"


def test_the_reader_for_statsmodels_still_comes_before_the_plugin(d):
    """If this fails, hetreg/internals/of_maketables.py is no longer needed."""
    assert isinstance(maketables.get_extractor(hr.fit(F, d)), extractors.StatsmodelsExtractor)


def test_a_fit_with_effects_is_read_by_the_plugin(d):
    m = hr.fit(ABSORBED, d)
    assert isinstance(maketables.get_extractor(m), extractors.PluginExtractor)
    assert m.pvalues.notna().all()


@pytest.mark.parametrize("vcov", ["HC1", hr.WildBootstrap(99, seed=1)])
def test_the_plugin_gives_what_the_reader_for_statsmodels_does(d, vcov):
    m = hr.fit(F, d, vcov=vcov)
    plugin, statsmodels = extractors.PluginExtractor(), extractors.StatsmodelsExtractor()

    pd.testing.assert_frame_equal(plugin.coef_table(m), statsmodels.coef_table(m))
    assert plugin.depvar(m) == statsmodels.depvar(m)
    for key in statsmodels.STAT_MAP:
        assert plugin.stat(m, key) == statsmodels.stat(m, key), key


def test_reading_a_fit_leaves_the_registry_alone(d):
    registry_before = list(extractors._EXTRACTOR_REGISTRY)

    m = hr.fit(ABSORBED, d)
    for name in dir(m):
        getattr(m, name, None)
    maketables.ETable([m]).make(type="tex")

    assert registry_before == extractors._EXTRACTOR_REGISTRY
    assert all(type(reader).__module__.startswith("maketables") for reader in registry_before)


@pytest.mark.parametrize("imports", ["import hetreg, maketables", "import maketables, hetreg"])
def test_the_effects_show_in_either_order_of_import(d, imports):
    code = (
        f"{imports}; import pickle, sys; m = pickle.load(sys.stdin.buffer); "
        "print(ascii(maketables.ETable([m]).make(type='tex')))"
    )
    pickled_fit = pickle.dumps(hr.fit(ABSORBED, d))
    assert b"firm & x" in subprocess.check_output([sys.executable, "-c", code], input=pickled_fit)
