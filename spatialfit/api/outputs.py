"""Assemble a fit's JSON, its text summary, its folder of files and its HTML pages."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from spatialfit.api.result import FitResult
from spatialfit.api.tables import csv_tables, estimate_rows
from spatialfit.backends.base import DEFAULT_GAP
from spatialfit.diagnostic import Diagnostic
from spatialfit.files import to_json, write_text
from spatialfit.report import summary
from spatialfit.report.methods import methods_paragraph
from spatialfit.report.overview import overview_paragraphs
from spatialfit.report.page import Page, reach_table, render, slope_table
from spatialfit.report.pictures import Pictures
from spatialfit.report.wording import unit_suffix
from spatialfit.storage.folder import RESULT_FILE, replace_fit
from spatialfit.storage.nesting import json_safe
from spatialfit.storage.provenance import FORMAT, provenance
from spatialfit.storage.sampling import covariance_key, sampling_key
from spatialfit.storage.spreadsheet import csv_bytes
from spatialfit.text import aligned


def json_document(result: FitResult, folder: Path | None = None) -> dict[str, Any]:
    """The JSON result. If it is to be saved in `folder`, tables are also named relative to that."""
    reach = {"reach": [asdict(entry) for entry in result.reach]}
    inputs = provenance(result.problem, result.supplied, folder, result.fingerprints)
    for_papers = {
        "standardised_slopes": result.standardised_slopes,
        "covariance": covariance_key(result.sampling),
        "sampling": sampling_key(result.sampling),
    }
    return _main_keys(result) | reach | for_papers | inputs


def summary_text(result: FitResult) -> str:
    """The status in words, the key numbers and the table of estimates, for a terminal."""
    status = f"{result.outcome.solution.status}: {summary.status_in_words(result.outcome)}"
    numbers = aligned(_key_numbers(result), right=0)
    rows = _estimate_table(result)
    estimates = aligned(rows, left=2, right=len(rows[0]) - 1)
    return "\n\n".join([status, numbers, estimates])


def notebook_html(result: FitResult) -> str:
    """The summary and the warnings as a fragment of HTML."""
    overview = [summary.status_in_words(result.outcome)]
    page = Page(_main_keys(result), overview, _key_numbers(result), _estimate_table(result))
    return render("notebook", page)


def write_folder(result: FitResult, folder: Path, pictures: Pictures) -> list[Diagnostic]:
    """Save the JSON, the tables and the `pictures`. Returns the warnings of drawing and saving."""
    files = {name: csv_bytes(columns) for name, columns in csv_tables(result).items()}
    files |= {f"{name}.png": picture.png() for name, picture in pictures.images.items()}
    files[RESULT_FILE] = (to_json(json_document(result, folder)) + "\n").encode()
    return [*pictures.warnings, *replace_fit(folder, files)]


def write_report(result: FitResult, path: Path, pictures: Pictures) -> list[Diagnostic]:
    """Write the HTML report, with the `pictures` in it. Returns the warnings of drawing them."""
    outcome = result.outcome
    page = Page(
        result=json_document(result),
        overview=overview_paragraphs(
            outcome, result.statistics, result.effects, result.reach, result.uncertainty.tests
        ),
        key_numbers=_key_numbers(result),
        estimates=_estimate_table(result),
        proven=summary.is_proven(outcome),
        reach=reach_table(result.effects, result.reach, unit_suffix(result.problem)),
        slopes=slope_table(result.problem.parameters, result.slopes),
        band_level=result.uncertainty.level,
        methods=methods_paragraph(result.fitted_model, result.uncertainty, result.reach),
        pictures=pictures.images,
        picture_warnings=pictures.warnings,
    )
    write_text(path, render("report", page))
    return list(pictures.warnings)


def _main_keys(result: FitResult) -> dict[str, Any]:
    """The JSON without the reach and the tables' checksums, which can be slow to compute."""
    problem, solution = result.problem, result.outcome.solution
    diagnostics = result.diagnostics
    document = {
        "format": FORMAT,
        "status": solution.status,
        "proven": solution.proven,
        "backend": result.outcome.backend,
        "objective": result.outcome.objective,
        "bound": result.bound,
        "points": len(problem.points),
        "estimates": result.estimates,
        "std_errors": result.std_errors,
        "intervals": result.intervals,
        "tests": result.tests,
        "test_of_all": result.test_of_all,
        "criterion": problem.model.criterion.name,
        "random": result.random,
        "correlation": result.correlation,
        "error_parameters": result.error_parameters,
        "points_left_out": problem.dataset.left_out,
        **{key: json_safe(value) for key, value in asdict(result.statistics).items()},
        "moran": result.moran and asdict(result.moran),
        **result.uncertainty.settings(),
        "warnings": [str(diagnostic) for diagnostic in diagnostics],
        "diagnostics": [asdict(diagnostic) for diagnostic in diagnostics],
        "seconds": round(result.seconds, 4),
    }
    if solution.gap != DEFAULT_GAP:
        document["gap"] = solution.gap
    for key, value in solution.details.items():  # a backend may add keys, but not replace any
        document.setdefault(key, json_safe(value))
    return document


def _key_numbers(result: FitResult) -> list[tuple[str, str]]:
    objective_name = result.fitted_model.wording
    numbers = summary.key_numbers(result.outcome, objective_name, result.statistics, result.seconds)
    if (tests := result.uncertainty.tests) and tests.of_all:
        numbers.insert(-1, ("Any effect", summary.test_in_words(tests.of_all)))
    return numbers


def _estimate_table(result: FitResult) -> list[list[str]]:
    estimates = result.problem.model.estimates
    random_names = [name for name, estimate in estimates.items() if estimate.random]
    confidence = None if result.uncertainty.intervals is None else result.uncertainty.level
    return summary.estimate_table(estimate_rows(result), confidence, random_names)
