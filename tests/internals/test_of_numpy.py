"""numpy still says which instructions the processor has, where hetreg looks for it."""

import numpy as np
import pytest

from hetreg.internals.of_numpy import has_avx512


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "1.26.0", reason="it does not yet say")
def test_the_processors_extensions_are_listed_by_name():
    extensions = np.__config__.CONFIG["SIMD Extensions"]
    assert extensions and set(extensions) <= {"baseline", "found", "not found"}

    # Any build for x86-64 knows of AVX-512, whether or not this processor has it.
    names = {name for listed in extensions.values() for name in listed}
    if any(name.startswith(("SSE", "AVX", "X86")) for name in names):
        assert names & {"AVX512_SKX", "X86_V4"}


@pytest.mark.parametrize(("extensions", "expected"), [(["AVX2"], False), (["X86_V4"], True)])
def test_avx512_is_read_from_that_list(extensions, expected, monkeypatch):
    config = {"SIMD Extensions": {"found": extensions}}
    monkeypatch.setattr(np.__config__, "CONFIG", config, raising=False)
    assert has_avx512.__wrapped__() is expected
