"""Warnings that a reference system or a unit was assumed or converted. `origin` names a file."""

from __future__ import annotations

from spatialfit.diagnostic import Diagnostic
from spatialfit.geometry.places import Places

_NAME_THE_SYSTEM = 'If that is wrong, name its system, as in: with crs = "EPSG:32631"'
_COARSE = 5.0  # metres: about the error of a hand-held GPS receiver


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
    message = f"{origin} was transformed from {source.crs.name} to {target.crs.name}"
    remedy = (
        "If that matters, transform the file in a GIS with the right datum shift, or install "
        "PROJ's grid for the region."
    )
    accuracy = source.accuracy_in(target)
    if accuracy == float("inf"):
        datums = " and ".join(places.crs.geodetic_crs.datum.name for places in (source, target))
        return Diagnostic(
            "ballpark-transformation",
            f"{message} by a ballpark transformation: no shift is known here between the datums "
            f"({datums}), so none was made, and places may be off by 100 m or more",
            remedy,
        )
    if accuracy is None:
        return Diagnostic("reprojected", f"{message}, with an unknown accuracy", remedy)
    stated = f"with an accuracy of {accuracy:g} m" if accuracy else "with no loss of accuracy"
    return Diagnostic("reprojected", f"{message}, {stated}", remedy if accuracy >= _COARSE else "")


def _unit_name(metres: float) -> str:
    return "feet" if abs(metres - 0.3048) < 1e-4 else f"units of {metres:g} m"
