"""A covariance as a user would type it, for advice that can be copied."""

from __future__ import annotations

import json
from dataclasses import MISSING, fields, is_dataclass

# A longer list is a column of data, and not the names of ways or of axes.
_MAX_NAMES_IN_LIST = 6


def spelled(spec: object) -> str:
    """The call that makes `spec`, such as ``Cluster("state", kind="CR0")``.

    Arguments at their defaults are left out, and a column of data is shown as ``...``.
    """
    if not is_dataclass(spec):
        return f"{type(spec).__name__}(...)"

    arguments = []
    for field in fields(spec):
        value = getattr(spec, field.name)
        if field.default is MISSING:
            arguments.append(_spelled_value(value))
        elif not (type(value) is type(field.default) and value == field.default):
            arguments.append(f"{field.name}={_spelled_value(value)}")
    return f"{type(spec).__name__}({', '.join(arguments)})"


def _spelled_value(value: object) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")

    if isinstance(value, list | tuple) and len(value) <= _MAX_NAMES_IN_LIST:
        return f"[{', '.join(map(_spelled_value, value))}]"
    return "..."
