"""Dates, durations and periods as JSON, in forms that every version of pandas reads alike.

pandas reads much more than it writes: "now" is a date to it, and a time zone may be the path of a
file. So each text from a saved fit must match a pattern first.
"""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?([+-]\d\d:\d\d(:\d\d)?)?")
_ZONE = re.compile(r"[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}", re.ASCII)
_DATEUTIL_ZONE = re.compile(r"tzfile\('(.*zoneinfo/)?(?P<name>.*)'\)")
_UNIT = re.compile(r"s|ms|us|ns")
_FREQUENCY = re.compile(r"(\d{0,6})([A-Za-z]{1,3})(-[A-Z]{3})?")

# pandas 2.2 renamed these frequencies. A file has the new names.
_NEW_FREQUENCY_NAMES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_OLD_FREQUENCY_NAMES = {new: old for old, new in _NEW_FREQUENCY_NAMES.items()}


def write_timestamp(value: dt.datetime | np.datetime64) -> list[str]:
    """The instant in ISO 8601, and then the name of its time zone, if it has a name."""
    timestamp = pd.Timestamp(value)
    zone = str(timestamp.tz)
    if dateutil_file := _DATEUTIL_ZONE.fullmatch(zone):
        zone = dateutil_file["name"]
    if timestamp.tz is None or not _ZONE.fullmatch(zone):
        return [timestamp.isoformat()]
    return [timestamp.isoformat(), zone]


def read_timestamp(instant: Any, zone: Any = None) -> pd.Timestamp:
    timestamp = pd.Timestamp(_matching(_TIMESTAMP, instant).group())
    if zone is None:
        return timestamp
    return timestamp.tz_convert(_matching(_ZONE, zone).group())


def write_duration(value: dt.timedelta | np.timedelta64) -> list[int | str]:
    """A count, and its unit."""
    duration = pd.Timedelta(value)
    return [int(duration.to_timedelta64().astype(np.int64)), duration.unit]


def read_duration(count: Any, unit: Any) -> pd.Timedelta:
    return pd.Timedelta(np.array(_whole(count), dtype=f"m8[{_matching(_UNIT, unit).group()}]")[()])


def write_period(period: pd.Period) -> list[int | str]:
    """Its ordinal, and its frequency."""
    return [int(period.ordinal), _renamed(period.freqstr, _NEW_FREQUENCY_NAMES)]


def read_period(ordinal: Any, frequency: Any) -> pd.Period:
    try:
        return pd.Period(ordinal=_whole(ordinal), freq=_matching(_FREQUENCY, frequency).group())
    except ValueError:
        return pd.Period(ordinal=_whole(ordinal), freq=_renamed(frequency, _OLD_FREQUENCY_NAMES))


def _renamed(frequency: str, names: dict[str, str]) -> str:
    multiple, name, anchor = _matching(_FREQUENCY, frequency).groups(default="")
    return multiple + names.get(name, name) + anchor


def _matching(pattern: re.Pattern[str], text: Any) -> re.Match[str]:
    match = pattern.fullmatch(text)
    if match is None:
        raise ValueError(f"{text!r} is not in the form of the format")
    return match


def _whole(count: Any) -> int:
    if type(count) is not int:
        raise TypeError("a count must be a whole number")
    return count
