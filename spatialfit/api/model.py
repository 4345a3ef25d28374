"""`load` and `loads`, and the `LoadedModel` that they return."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialfit.api.arguments import PathLike, as_text, check_count, check_number, supplied_tables
from spatialfit.api.fit import Fit, issue_warnings
from spatialfit.api.result import FitResult
from spatialfit.backends.base import Settings
from spatialfit.compiler.problem import Problem, bind
from spatialfit.errors import UsageError, suggest
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language.analysis import analyse
from spatialfit.language.model import Model
from spatialfit.language.sources import make_source, read_source
from spatialfit.likelihood.fitting import solve
from spatialfit.mip import FORMULATIONS
from spatialfit.monitor import Monitor, Stopped, out_of_time

if TYPE_CHECKING:
    import pandas as pd

    from spatialfit.authoring.explanation import Explanation


def load(path: PathLike, *, set: Mapping[str, object] | None = None) -> LoadedModel:
    """Read and check a model file. Its tables are not read until they are needed.

    Args:
        path: The .sfit file. The tables and imports that it names are relative to its folder.
        set: New values for the model's constants and grids, as `--set` gives them:
            `{"species": "ABAM", "scale.step": 0.5, "scale.max": 20}`.

    Returns:
        The model, ready to fit, check, compile or simulate.

    Raises:
        ModelError: The file cannot be read, or has mistakes.
        UsageError: `set` names something that the model lacks, or gives it an unusable value.
    """
    return LoadedModel(analyse(read_source(Path(path)), Path(path).parent, as_text(set)))


def loads(
    text: str, *, folder: PathLike = ".", set: Mapping[str, object] | None = None
) -> LoadedModel:
    """Read and check a model that is given as text.

    Args:
        text: What a model file would hold.
        folder: The folder that the model's tables and imports are relative to.
        set: New values for the model's constants and grids, as in `load`.

    Returns:
        The model, ready to fit, check, compile or simulate.

    Raises:
        ModelError: The text has mistakes.
        UsageError: `set` names something that the model lacks, or gives it an unusable value.
    """
    return LoadedModel(analyse(make_source("<model>", text), Path(folder), as_text(set)))


class LoadedModel:
    """A checked model. `load` and `loads` make one.

    Each method takes tables by their names in the model (`trees=frame`), or in `data` where a
    name clashes with an argument. A table is a path, a DataFrame or a GeoDataFrame; one that is
    not given is read from the file that the model names.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"<spatialfit model {self._model.source.name}: {', '.join(self._model.estimates)}>"

    def fit(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        set: Mapping[str, object] | None = None,
        backend: str = "auto",
        formulation: str | None = None,
        time_limit: float | None = None,
        gap: float | None = None,
        options: Mapping[str, object] | None = None,
        split: int = 1,
        seed: int = 0,
        progress: bool = False,
        **tables: Any,
    ) -> Fit:
        """Find the best fit, and prove it the best where an exact method applies.

        At the time limit, or at the first Ctrl-C during the search, the best fit so far is
        returned. A second Ctrl-C raises KeyboardInterrupt, as does one before there is any fit.

        Args:
            data: Tables by name, for a name that clashes with an argument.
            set: New values for constants and grids, as in `load`, for this call only.
            backend: The name of the method or solver; `spatialfit backends` lists them. "auto"
                takes an exact method if one applies, and otherwise a local search.
            formulation: "glover" or "compact": the mixed-integer program that an outside solver
                is given. None leaves the choice to the backend.
            time_limit: The seconds allowed, reading the tables included. It also applies to each
                later refit of `Fit.with_uncertainty` and `compare`. None means no limit.
            gap: The relative difference between the objective and its lower bound at which the
                fit counts as proven, from 0 up to but not including 1. None leaves it to the
                backend: 1e-7 on a grid, and 1e-6 over a range or for an outside solver.
            options: The backend's own options, such as `{"effort": 10}`.
            split: The number of parts in which to solve the longest grid, for an outside solver
                whose licence limits the size of a program.
            seed: The seed of the search's random choices, such as the starts of a local search.
            progress: Whether to show a progress line on stderr.
            **tables: Tables by their names in the model.

        Returns:
            The fit. Read its `status` for what is proven, and its `warnings` before its estimates.

        Raises:
            UsageError: An argument is out of range, or names no table, backend or option.
            DataError: A table cannot be read, or does not hold what the model needs.
            ModelError: The model cannot be fitted as it is written.
            BackendError: The backend is not installed, or cannot solve this model.
            InfeasibleError: No estimates meet the bounds and constraints.
            SolverError: The solver failed, or the time ran out before any fit was found.
        """
        check_number("the time limit", time_limit, 0)
        check_number("the gap", gap, 0, 1)
        check_count("split", split, 1)
        check_count("the seed", seed, 0)
        if formulation not in (None, *FORMULATIONS):
            remedy = suggest(str(formulation), FORMULATIONS, "formulations")
            raise UsageError(f"unknown formulation '{formulation}'", remedy=remedy)
        supplied = supplied_tables(data, tables)
        monitor = Monitor(time_limit, progress)
        settings = Settings(monitor, gap, formulation, as_text(options), split, seed)
        problem = monitor.require("reading the tables", lambda: problem_of(self, supplied, set))
        return fit_problem(problem, supplied, backend, settings, time_limit)

    def check(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        set: Mapping[str, object] | None = None,
        **tables: Any,
    ) -> Explanation:
        """Check the model against its tables, and explain how it would be fitted.

        Args:
            data: Tables by name, for a name that clashes with an argument.
            set: New values for constants and grids, as in `load`, for this call only.
            **tables: Tables by their names in the model.

        Returns:
            The dictionary that `spatialfit check --json` prints: the numbers of points and
            neighbours, each estimate's role, the sizes of the grid and the programs, the backends
            that apply, and any warnings.

        Raises:
            UsageError: The model has no such table, constant or grid.
            DataError: A table cannot be read, or does not hold what the model needs.
            ModelError: The model cannot be fitted as it is written.
            InfeasibleError: No estimates meet the bounds and constraints.
        """
        from spatialfit.authoring.explanation import explain

        return explain(problem_of(self, supplied_tables(data, tables), set))

    def compile(
        self,
        path: PathLike,
        data: Mapping[str, Any] | None = None,
        *,
        set: Mapping[str, object] | None = None,
        formulation: str = "glover",
        **tables: Any,
    ) -> list[Path]:
        """Write the fit as a mixed-integer program, for any solver. `decode` reads its solution.

        Args:
            path: The file to write. Its ending chooses the format: .mod (AMPL), .lp, .mps, or
                either of the last two with .gz.
            data: Tables by name, for a name that clashes with an argument.
            set: New values for constants and grids, as in `load`, for this call only.
            formulation: "glover", for Glover's linearization, or "compact".
            **tables: Tables by their names in the model.

        Returns:
            The files written: the program, for AMPL its .dat and .run, and the .names.json that
            `decode` needs.

        Raises:
            UsageError: The format is unknown or cannot hold the criterion, a file cannot be
                written, or an argument names nothing that exists.
            DataError: A table cannot be read, or does not hold what the model needs.
            ModelError: The model cannot be written as a mixed-integer program.
            InfeasibleError: No estimates meet the bounds and constraints.

        Warns:
            UserWarning: Each warning that `spatialfit compile` prints, such as of derived bounds.
        """
        from spatialfit.exchange.export import export

        supplied = supplied_tables(data, tables)
        problem = problem_of(self, supplied, set)
        done = export(problem, supplied, Path(path), formulation)
        issue_warnings(done.warnings)
        return list(done.files)

    def simulate(
        self,
        values: Mapping[str, Any],
        data: Mapping[str, Any] | None = None,
        *,
        set: Mapping[str, object] | None = None,
        noise: str | None = None,
        seed: int = 0,
        surface: Mapping[str, Any] | None = None,
        **tables: Any,
    ) -> dict[str, pd.DataFrame]:
        """Make the model's response from known values, to test a model or a sampling design.

        Args:
            values: The true values, shaped like `Fit.estimates`. One number may stand for all the
                levels of an estimate; for a random estimate it is their standard deviation. The
                keys "random" and "correlation" are as those properties of a `Fit`.
            data: Tables by name, for a name that clashes with an argument.
            set: New values for constants and grids, as in `load`, for this call only.
            noise: "uniform:0.2" (each value times 0.8 to 1.2), "gaussian:SD", "poisson",
                "binomial", "none", or "model" or "model:SD" for the model's own errors. The default
                is "model" if the errors have parameters to estimate, and otherwise "none".
            seed: The seed of all random draws.
            surface: Draw the tables that are not given, uniformly on a rectangle. Its keys are the
                numbers of "objects" (5000) and "points" (500), the "width" (1000) and "height"
                (500), and "columns", such as `{"trees.dbh": "5:80", "trees.species": "fir,oak"}`.
            **tables: Tables by their names in the model.

        Returns:
            The points with their response filled in, and any tables that were drawn, by name.
            This can be passed to `fit` as its `data`.

        Raises:
            UsageError: A value is missing or unusable, or `noise` or `surface` is wrong.
            DataError: A table cannot be read, the model is not finite at these values, or the left
                side of `fit` cannot take a simulated value.
            ModelError: The left side of `fit` cannot be solved for its column.

        Warns:
            UserWarning: Each warning about the tables that `spatialfit simulate` prints.
        """
        import pandas as pd

        from spatialfit.authoring.random_tables import RandomSurface
        from spatialfit.authoring.simulation import simulate

        check_count("the seed", seed, 0)
        random_surface = None if surface is None else RandomSurface.from_settings(surface)
        supplied = supplied_tables(data, tables)
        model = model_of(self, set)
        simulated, warnings = simulate(model, values, supplied, noise, seed, random_surface)
        issue_warnings(warnings)
        return {name: pd.DataFrame(columns) for name, columns in simulated.items()}


# What follows is not public. The command line uses it too.


def model_of(loaded: LoadedModel, overrides: Mapping[str, object] | None = None) -> Model:
    """The internal model behind a `LoadedModel`, with any further constants and grids set."""
    model = loaded._model
    if not overrides:
        return model
    all_overrides = {**model.overrides, **as_text(overrides)}
    return analyse(model.source, model.folder, all_overrides, model.imports)


def problem_of(
    loaded: LoadedModel, supplied: Mapping[str, Any], overrides: Mapping[str, object] | None = None
) -> Problem:
    """Read the tables that are not `supplied`, find the neighbours, and bind the model to them."""
    model = model_of(loaded, overrides)
    return bind(model, load_dataset(model, supplied))


def fit_problem(
    problem: Problem,
    supplied: Mapping[str, Any],
    backend: str,
    settings: Settings,
    time_limit: float | None,
) -> Fit:
    """Fit a model that is bound to its data. The fit keeps `time_limit` for its refits."""
    monitor = settings.monitor
    try:
        with monitor.watching():
            outcome = solve(problem, backend, settings)
    except Stopped as stop:
        if stop.status == "interrupted":
            raise KeyboardInterrupt from None
        raise out_of_time("preparing the search") from None
    return Fit(FitResult(outcome, supplied, time.monotonic() - monitor.started, time_limit))
