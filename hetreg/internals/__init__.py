"""Every use that hetreg makes of what another library does not promise, one file for each library.

Each has a test in tests/internals/ that fails when the library changes.
"""
