"""The file of a saved fit, which docs/saved-format.md describes field by field.

`storage` is the way in. `json_file` turns bytes into a *document*, which is plain dicts and lists,
and back. `document` has the fields at its top, and hands each part to a file that both writes it
and reads it, such as `variables`, `effects` or `covariance`. Reading goes through `fields`, which
checks each type and shape, and ends in a `SavedModel` and a `SavedInference`.

A file is data. No name in it is looked up anywhere but in the lists of `allowed`.

Every later release must open version 1. So a change to what is written needs a new version, and a
migration from the old one, which tests/saved/test_version_1.py holds to its files.
"""
