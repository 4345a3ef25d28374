"""Bring the coordinates of two tables into one reference system, with distances in metres.

Each function takes the name of a table's file as `origin`, and appends to `warnings` whatever it
had to assume or change.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError
from spatialfit.geometry.diagnostics import reference_systems as notices
from spatialfit.geometry.places import Places

_MOST_DISTORTION = 0.01  # national grids and UTM zones stay well below it; Web Mercator does not
_NAME_THE_SYSTEM = (
    'Name it, as in: with crs = "EPSG:32631". For a table in degrees, write: at lonlat(LON, LAT)'
)


def in_ground_metres(places: Places, origin: str, warnings: list[Diagnostic]) -> Places:
    """The same places, switched to geodesic distances if their projection distorts too much."""
    if places.geodesic or not len(places.xy):
        return places
    if places.crs is not None and (distortion := places.distortion()) > _MOST_DISTORTION:
        warnings.append(notices.distorted(origin, places, distortion))
        return replace(places, geodesic=True)
    if places.unit != 1:
        warnings.append(notices.converted_to_metres(origin, places))
    return places


def with_projection_of(
    points: Places, origin: str, systems: Mapping[str, Places], warnings: list[Diagnostic]
) -> Places:
    """Points that name no system, in that of the objects if it distorts distances around them.

    Their distances can then be geodesic. `systems` has each table of objects' system, by its file.
    Raises DataError if the objects name several.
    """
    named = {file: system for file, system in systems.items() if system.crs is not None}
    if not points.is_bare or not len(points.xy):
        return points
    for file, system in named.items():
        assumed = replace(system, xy=points.xy)
        if system.geodesic or assumed.distortion() <= _MOST_DISTORTION:
            continue
        if other := next((name for name in named if named[name].differs_from(system)), None):
            message = f"{origin} names no reference system, and {file} and {other} name two"
            raise DataError(message, remedy=_NAME_THE_SYSTEM)
        warnings.append(notices.system_assumed(origin, system))
        return assumed
    return points


def with_unit_of(
    points: Places, origin: str, objects: Places, warnings: list[Diagnostic]
) -> Places:
    """The points' places, in the unit of the objects if they name neither a system nor a unit."""
    if not points.is_bare or objects.unit == 1:
        return points
    warnings.append(notices.unit_taken_from_objects(origin, objects.unit))
    return replace(points, unit=objects.unit)


def to_system_of(
    places: Places, origin: str, target: Places, target_origin: str, warnings: list[Diagnostic]
) -> Places:
    """The `places`, in the reference system of `target`.

    If only one of the two names a system, the other is taken to share it. Raises DataError if that
    is implausible, or if the coordinates cannot be transformed.
    """
    if places.crs is None and target.crs is None:
        if places.is_bare and not target.is_bare:
            warnings.append(notices.unit_taken_from_points(origin, target.unit))
        return replace(target, xy=places.xy_in(target))
    if places.crs is None or target.crs is None:
        if places.crs is None:
            named, named_origin, unnamed_origin = target, target_origin, origin
        else:
            named, named_origin, unnamed_origin = places, origin, target_origin
        units_agree = places.is_bare or np.isclose(places.unit, target.unit, 1e-5)
        if named.crs.is_geographic or not units_agree:
            raise DataError(
                f"{named_origin} is in the reference system {named.crs.name}, "
                f"but {unnamed_origin} names none",
                remedy=_NAME_THE_SYSTEM,
            )
        warnings.append(notices.system_assumed(unnamed_origin, named))
        return replace(target, xy=places.xy)
    if not places.differs_from(target):
        return replace(target, xy=places.xy)
    xy = places.xy_in(target)
    if not np.isfinite(xy).all():
        raise DataError(
            f"{origin} ({places.crs.name}) cannot be put in the reference system of "
            f"{target_origin} ({target.crs.name})",
            remedy="Check that each file names the system that its coordinates are in.",
        )
    warnings.append(notices.transformed(origin, places, target))
    return replace(target, xy=xy)
