"""`load_fit` and the `SavedFit` that it returns, which predicts with no model file at hand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialfit.api.arguments import PathLike, check_number, supplied_tables
from spatialfit.storage.record import FitRecord, read_record
from spatialfit.storage.spreadsheet import predicted_columns

if TYPE_CHECKING:
    import pandas as pd


def load_fit(path: PathLike) -> SavedFit:
    """Read a fit that `Fit.save` or `spatialfit fit --out` wrote.

    Args:
        path: A fit.json, or the folder that holds one.

    Returns:
        The model with its estimates. Its tables are read only when it predicts.

    Raises:
        UsageError: The file cannot be read, is not a saved fit, or is in a later format.
        ModelError: The model's text in the file has a mistake, or needs a plugin that is missing.
    """
    return SavedFit(read_record(Path(path)))


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit:
    """A model with its fitted estimates, which can predict. `load_fit` makes one."""

    _record: FitRecord

    @property
    def estimates(self) -> dict[str, Any]:
        """The fitted values by name and then by level, as in `Fit.estimates`."""
        return self._record.estimates

    def predict(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        grid: float | str | None = None,
        extent: Sequence[float] | None = None,
        at: Mapping[str, Any] | None = None,
        interval: str | None = None,
        level: float = 0.95,
        **tables: Any,
    ) -> pd.DataFrame:
        """Evaluate the fitted model at its own points, at new points or over a map.

        A table that is not given is read from the file that the fit used, with a warning if that
        has changed. A table that the fit took from a data frame must be given again.

        Args:
            data: Tables by name, for a name that clashes with an argument.
            grid: Predict on a map: the size of its square cells, or the name of a raster table
                whose cells to take.
            extent: The map's (xmin, ymin, xmax, ymax), in the points' coordinates. By default it
                covers the fit's points, or the whole raster.
            at: The value, all over the map, of each other column of the points that the model uses.
            interval: "confidence" for the limits of the prediction itself, or "prediction" for
                those of a new response. Both include the uncertainty of any scale.
            level: The interval's confidence level, from 0.5 up to but not including 1.
            **tables: Tables to use in place of the fit's own, by their names in the model.

        Returns:
            The points or cells, with a column `predicted`, and with an interval `lower` and
            `upper`. The frame's `attrs["warnings"]` is a list of text, and `attrs["diagnostics"]`
            has a dictionary of `code`, `message` and `remedy` for each.

        Raises:
            DataError: A table cannot be read, lacks a column or has a level that was not fitted; or
                the model is not finite at a point. On a map, such a cell is NaN instead.
            UsageError: The model has no such table, the arguments describe no map for it, or an
                interval is asked of a fit that has no covariance.
        """
        import pandas as pd

        check_number("the level", level, 0.5, 1)
        supplied = supplied_tables(data, tables)
        prediction, _ = self._record.predict(supplied, grid, extent, at or {}, interval, level)
        diagnostics = prediction.warnings
        frame = pd.DataFrame(predicted_columns(prediction))
        frame.attrs["warnings"] = [str(diagnostic) for diagnostic in diagnostics]
        # Dictionaries and not Diagnostics, since `DataFrame.to_parquet` writes `attrs` as JSON.
        frame.attrs["diagnostics"] = [asdict(diagnostic) for diagnostic in diagnostics]
        return frame
