"""Warnings that a reference system or a unit was assumed or converted. `origin` names a file."""

from __future__ import annotations

from spatialfit.diagnostic import Diagnostic
from spatialfit.geometry.places import Places

_NAME_THE_SYSTEM = "If that is wrong, save it as a GIS layer that names its system."


def distorted(origin: str, places: Places, distortion: float) -> Diagnostic:
    return Diagnostic(
        "distorted-projection",
        f"{origin}: {places.crs.name} distorts distances here by {distortion:.0%}, "
        "so geodesic metres are used",
    )


def converted_to_metres(origin: str, places: Places) -> Diagnostic:
    system = places.crs.name if places.crs else "the local reference system"
    return Diagnostic(
        "converted-to-metres",
        f"{origin}: {system} is in {_unit_name(places.unit)}; distances are in metres",
    )


def unit_taken_from_objects(origin: str, unit: float) -> Diagnostic:
    return Diagnostic(
        "assumed-unit",
        f"{origin} names no reference system; it is taken to be in {_unit_name(unit)}, "
        "as the objects are, and distances are in metres",
        _NAME_THE_SYSTEM,
    )


def unit_taken_from_points(origin: str, unit: float) -> Diagnostic:
    return Diagnostic(
        "assumed-unit",
        f"{origin} names no unit; it is taken to be in {_unit_name(unit)}",
        _NAME_THE_SYSTEM,
    )


def system_assumed(origin: str, named: Places) -> Diagnostic:
    return Diagnostic(
        "assumed-reference-system",
        f"{origin} names no reference system; it is taken to be {named.crs.name}",
        _NAME_THE_SYSTEM,
    )


def transformed(origin: str, source: Places, target: Places) -> Diagnostic:
    return Diagnostic(
        "reprojected", f"{origin} was transformed from {source.crs.name} to {target.crs.name}"
    )


def _unit_name(metres: float) -> str:
    return "feet" if abs(metres - 0.3048) < 1e-4 else f"units of {metres:g} m"
