"""`load` and `loads`, and the model that they return."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialfit.api.arguments import PathLike, as_text, check_count, check_number
from spatialfit.api.fit import Fit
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

_Settings = Mapping[str, object] | None
_Data = Mapping[str, Any] | None


def load(path: PathLike, *, set: _Settings = None) -> LoadedModel:
    """Read a model file. `set` overrides constants and grids, as `--set` does."""
    return LoadedModel(analyse(read_source(Path(path)), Path(path).parent, as_text(set)))


def loads(text: str, *, folder: PathLike = ".", set: _Settings = None) -> LoadedModel:
    """Read a model from text. Its tables and imports are relative to `folder`."""
    return LoadedModel(analyse(make_source("<model>", text), Path(folder), as_text(set)))


def fit_problem(
    problem: Problem,
    supplied: Mapping[str, Any],
    backend: str,
    settings: Settings,
    time_limit: float | None,
) -> Fit:
    """Solve a model whose tables are already paired."""
    monitor = settings.monitor
    try:
        with monitor.watching():
            outcome = solve(problem, backend, settings)
    except Stopped as stop:
        if stop.status == "interrupted":
            raise KeyboardInterrupt from None
        raise out_of_time("preparing the search") from None
    return Fit(outcome, supplied, time.monotonic() - monitor.started, time_limit)


class LoadedModel:
    """A checked model, from `load` or `loads`.

    Each method takes tables by their names in the model (`trees=frame`), or in `data` where a
    name clashes with an argument. A table is a path, a DataFrame or a GeoDataFrame; one that is
    not given is read from the file that the model names.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"<spatialfit model {self._model.source.name}: {', '.join(self._model.estimates)}>"

    def _with(self, set: _Settings) -> Model:
        model = self._model
        if not set:
            return model
        return analyse(
            model.source, model.folder, {**model.overrides, **as_text(set)}, model.imports
        )

    def _problem(self, supplied: Mapping[str, Any], set: _Settings = None) -> Problem:
        model = self._with(set)
        return bind(model, load_dataset(model, supplied))

    def fit(
        self,
        data: _Data = None,
        *,
        set: _Settings = None,
        backend: str = "auto",
        formulation: str | None = None,
        time_limit: float | None = None,
        gap: float | None = None,
        options: _Settings = None,
        split: int = 1,
        seed: int = 0,
        progress: bool = False,
        **tables: Any,
    ) -> Fit:
        """Find the best fit. At `time_limit` seconds, or on Ctrl-C, return the best so far."""
        check_number("the time limit", time_limit, 0)
        check_number("the gap", gap, 0, 1)
        check_count("split", split, 1)
        check_count("the seed", seed, 0)
        if formulation not in (None, *FORMULATIONS):
            remedy = suggest(str(formulation), FORMULATIONS, "formulations")
            raise UsageError(f"unknown formulation '{formulation}'", remedy=remedy)
        supplied, monitor = {**(data or {}), **tables}, Monitor(time_limit, progress)
        settings = Settings(monitor, gap, formulation, as_text(options), split, seed)
        problem = monitor.require("reading the tables", lambda: self._problem(supplied, set))
        return fit_problem(problem, supplied, backend, settings, time_limit)

    def check(self, data: _Data = None, *, set: _Settings = None, **tables: Any) -> Explanation:
        """Explain the model on its data, with the keys of `spatialfit check --json`."""
        from spatialfit.authoring.explanation import explain

        return explain(self._problem({**(data or {}), **tables}, set))

    def compile(
        self,
        path: PathLike,
        data: _Data = None,
        *,
        set: _Settings = None,
        formulation: str = "glover",
        **tables: Any,
    ) -> list[Path]:
        """Write a .mod, .lp or .mps program, and return the files written."""
        from spatialfit.exchange.export import export

        supplied = {**(data or {}), **tables}
        return list(export(self._problem(supplied, set), supplied, Path(path), formulation).files)

    def simulate(
        self,
        values: Mapping[str, Any],
        data: _Data = None,
        *,
        set: _Settings = None,
        noise: str | None = None,
        seed: int = 0,
        surface: Mapping[str, Any] | None = None,
        **tables: Any,
    ) -> dict[str, pd.DataFrame]:
        """The points with a response made from `values`, which are shaped like `Fit.estimates`.

        `surface` (keys objects, points, width, height, columns) draws the tables at random,
        and they are returned too. The result can be passed to `fit` as its data.
        """
        import pandas as pd

        from spatialfit.authoring.random_tables import Surface
        from spatialfit.authoring.simulation import simulate

        check_count("the seed", seed, 0)
        plan = None if surface is None else Surface.described(surface)
        made, _ = simulate(self._with(set), values, {**(data or {}), **tables}, noise, seed, plan)
        return {name: pd.DataFrame(columns) for name, columns in made.items()}
