"""What the Climate and Forecast (CF) conventions say of a NetCDF file, beyond what GDAL applies."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import accumulate
from typing import Any

_UNITS = re.compile(
    r"(?i)\s*(second|minute|hour|day|month|year)s?\s+since\s+(\d+)-(\d+)-(\d+)"
    r"(?:[ T](\d+):(\d+)(?::(\d+))?)?.*"
)
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
# The lengths of the months in the calendars of climate models, whose years are all alike.
_MODEL_CALENDARS = {
    **dict.fromkeys(("noleap", "365_day"), _COMMON_YEAR),
    **dict.fromkeys(("all_leap", "366_day"), (31, 29, *_COMMON_YEAR[2:])),
    "360_day": (30,) * 12,
}
_GREGORIAN_REFORM = datetime(1582, 10, 15)


def is_in_degrees(dataset: Any) -> bool:
    """Whether a NetCDF variable's own axes are longitude and latitude."""
    if dataset.driver != "netCDF" or dataset.transform.is_identity:
        return False
    tags = dataset.tags()
    units = " ".join(value.casefold() for key, value in tags.items() if key.endswith("#units"))
    is_marked = re.search("degrees?_?e", units) and re.search("degrees?_?n", units)
    # A projected or rotated grid may carry longitudes and latitudes as variables of their own.
    is_rotated = any(value == "grid_longitude" for value in tags.values())
    left, bottom, right, top = map(abs, dataset.bounds)
    margin = max(dataset.res)
    fits = max(left, right) <= 360 + margin and max(bottom, top) <= 90 + margin
    return bool(is_marked) and fits and not is_rotated and not dataset.tags(ns="GEOLOCATION")


def is_bounds(variable: str) -> bool:
    """Whether a variable holds the limits of an axis's cells, and so is no map."""
    return bool(re.search(r"(?i)(bnds|bounds)$", variable))


def band_name(of_file: Mapping[str, str], of_band: Mapping[str, str]) -> str | None:
    """A band's place on the variable's further axes, such as `2019-07-01`; None if it has none."""
    names = []
    for key, value in of_band.items():
        if axis := key.partition("NETCDF_DIM_")[2]:
            units, calendar = (of_file.get(f"{axis}#{name}", "") for name in ("units", "calendar"))
            try:
                names.append(_time(float(value), units, calendar.casefold()) or value)
            except (ValueError, OverflowError, IndexError):
                names.append(value)
    return " ".join(names) or None


def _time(count: float, units: str, calendar: str) -> str | None:
    """The ISO date, with the time unless it is midnight, that is `count` of these `units`."""
    if not (match := _UNITS.fullmatch(units)) or calendar == "julian":
        return None
    unit = match[1].casefold()
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[1:])
    if unit not in _SECONDS:
        months = int((count * (12 if unit == "year" else 1) + 1e-6) // 1)
        year, month = divmod(12 * year + month - 1 + months, 12)
        return f"{year:04}-{month + 1:02}-{day:02}"
    days, seconds = divmod(
        round(count * _SECONDS[unit]) + 3600 * hour + 60 * minute + second, 86400
    )
    if lengths := _MODEL_CALENDARS.get(calendar):
        starts = [0, *accumulate(lengths)]
        years, days = divmod(starts[month - 1] + day - 1 + days, starts[-1])
        month = sum(start <= days for start in starts)
        year, day = year + years, days - starts[month - 1] + 1
    else:
        origin = datetime(year, month, day)
        is_mixed = calendar != "proleptic_gregorian" and origin < _GREGORIAN_REFORM
        if is_mixed:  # the origin is a Julian date
            march_year = year - (month <= 2)
            days += march_year // 100 - march_year // 400 - 2
        year, month, day = (origin + timedelta(days)).timetuple()[:3]
    clock = f" {seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" if seconds else ""
    return f"{year:04}-{month:02}-{day:02}{clock}"
