"""The cautions of a saved fit, which stay with it as they were worded."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

from hetreg.caution_codes import CautionCode
from hetreg.cautions import Caution
from hetreg.limits import MAX_COLUMNS
from hetreg.saved.fields import Document, Fields


def write_cautions(cautions: Iterable[Caution]) -> list[Document]:
    return [
        {
            "code": caution.code,
            "text": str(caution),
            "terms": None if caution.terms is None else list(caution.terms),
        }
        for caution in cautions
    ]


def read_cautions(fields: Fields, name: str) -> tuple[Caution, ...]:
    return tuple(_read_caution(part) for part in fields.parts(name, MAX_COLUMNS))


def _read_caution(fields: Fields) -> Caution:
    # Another release may have a code that this one lacks, and its doubt must not be lost.
    code = cast(CautionCode, fields.text("code"))
    return Caution(code, fields.text("text"), fields.optional("terms", fields.texts))
