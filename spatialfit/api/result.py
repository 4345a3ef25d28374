"""`FitResult`: a solved fit, and the statistics that are computed from it on first use.

It is internal. The public `Fit`, the command line and every output read their numbers from it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.autocorrelation import Moran, Variogram, morans_i, variogram
from spatialfit.diagnostics.chance import check_chance, doubtful_amplitudes
from spatialfit.diagnostics.checks import diagnose_fit
from spatialfit.inference.covariates import (
    Covariate,
    ResponseCurve,
    column_spreads,
    covariates,
    response_curves,
)
from spatialfit.inference.curves import InfluenceCurve, influence_curves
from spatialfit.inference.effects import Effect, effects
from spatialfit.inference.fitted_model import FittedModel, fitted_model
from spatialfit.inference.parallel import Workers
from spatialfit.inference.reach import EffectReach, effect_reaches
from spatialfit.inference.sampling import sampling_of
from spatialfit.inference.standard_errors import Covariance, estimate_covariance
from spatialfit.inference.statistics import Statistics, is_estimated
from spatialfit.inference.uncertainty import Uncertainty, UncertaintyRequest, assess_uncertainty
from spatialfit.monitor import Monitor
from spatialfit.prediction.intervals import Sampling
from spatialfit.storage.nesting import json_safe, nested
from spatialfit.storage.provenance import fingerprints
from spatialfit.storage.record import FitRecord
from spatialfit.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A solved fit and its statistics.

    Arrays of shape (p,) have one entry for each parameter: first the model's, and then any spreads,
    range and nugget of its errors. The dictionaries are those that `Fit` documents.

    Attributes:
        outcome: The backend's solution, checked against the data.
        supplied: The tables that the user gave, by name.
        seconds: How long the fit took.
        time_limit: The seconds that the fit was allowed, and that each refit is allowed.
        uncertainty: Intervals, bootstrap resamples and tests; empty until `with_uncertainty`.
        skip_slow: Whether to leave out standard errors, curves and reach, as after Ctrl-C.
    """

    outcome: Outcome
    supplied: Mapping[str, Any]
    seconds: float
    time_limit: float | None = None
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    skip_slow: bool = False

    def with_uncertainty(
        self, request: UncertaintyRequest, intervals: bool, workers: Workers
    ) -> FitResult:
        """A copy with the resamples and tests of `request`, and any `intervals`."""
        known_covariance = self.covariance if intervals else None
        uncertainty = assess_uncertainty(
            self.fitted_model, known_covariance, request, self.time_limit, workers
        )
        copy = replace(self, uncertainty=uncertainty)
        if known_covariance is not None:
            vars(copy)["covariance"] = known_covariance  # fill the copy's cache: it has not changed
        return copy

    def record(self, for_intervals: bool = False) -> FitRecord:
        """What prediction needs of this fit, with the tables that are already in memory."""
        sheets = {name: table.sheet for name, table in self.problem.dataset.tables.items()}
        tables, sampling = {**self.supplied, **sheets}, self.sampling if for_intervals else None
        return FitRecord(self.problem.model, self.estimates, tables, sampling=sampling)

    @property
    def problem(self) -> Problem:
        """The model, bound to its data."""
        return self.outcome.separable.problem

    @cached_property
    def fitted_model(self) -> FittedModel:
        """The fit together with the distribution of its errors."""
        return fitted_model(self.outcome)

    @cached_property
    def fingerprints(self) -> dict[str, dict[str, object]]:
        """Each table's size and checksum."""
        return fingerprints(self.problem)

    # The estimates and their uncertainty

    @property
    def bound(self) -> float | None:
        """The proven lower bound on the objective, if there is one."""
        bound = self.outcome.solution.bound
        return None if bound is None else float(bound)

    @property
    def values(self) -> Floats:
        """(p,). NaN where the data cannot inform one, except that such a random level is 0."""
        parameters = self.fitted_model.parameters
        is_random = np.array([item.estimate.random for item in parameters.items], dtype=bool)
        return np.where(parameters.informed | is_random, self.fitted_model.values, np.nan)

    @cached_property
    def covariance(self) -> Covariance:
        """Asymptotic standard errors and identifiability; unknown if the time runs out first."""
        model = self.fitted_model

        def compute() -> Covariance:
            amplitudes = model.amplitudes
            with one_blas_thread():
                return estimate_covariance(
                    model.information(), amplitudes.positions, amplitudes.users
                )

        if not self.skip_slow:
            seconds_left = None if self.time_limit is None else self.time_limit - self.seconds
            if computed := Monitor(seconds_left).attempt(compute):
                return computed
        return Covariance.unknown(model.parameters, model.estimated, len(self.problem.points))

    @cached_property
    def errors(self) -> Floats:
        """(p,). The standard errors to report: the block bootstrap's, if there was one."""
        asymptotic, resamples = self.covariance.errors, self.uncertainty.drawn
        if resamples is None or not self.uncertainty.blocked:
            return asymptotic
        return np.where(is_estimated(self.fitted_model.parameters), resamples.errors(), asymptotic)

    @property
    def estimates(self) -> dict[str, Any]:
        """The model's `values`, by name and then by level."""
        return nested(self.problem.parameters, self.values)

    @property
    def std_errors(self) -> dict[str, Any]:
        """The model's `errors`, by name and then by level."""
        return nested(self.problem.parameters, self.errors)

    @property
    def intervals(self) -> dict[str, Any] | None:
        """The model's intervals, by name and then by level; None if none were computed."""
        if self.uncertainty.intervals is None:
            return None
        entries = [interval and interval.to_dict() for interval in self.uncertainty.intervals]
        return nested(self.problem.parameters, entries)

    @cached_property
    def sampling(self) -> Sampling | None:
        """The estimates' covariance, and all else that a prediction's interval needs."""
        return sampling_of(self.fitted_model, self.covariance, self.uncertainty)

    # Whether there is an effect, and how large

    @property
    def tests(self) -> dict[str, Any] | None:
        """Each amplitude's test, by name and then by level; None if none were asked for."""
        if (tests := self.uncertainty.tests) is None:
            return None
        entries = {position: test.to_dict() for position, test in tests.each.items()}
        return nested(self.problem.parameters, map(entries.get, range(len(self.values))))

    @property
    def test_of_all(self) -> dict[str, Any] | None:
        """The test of all the amplitudes at once."""
        tests = self.uncertainty.tests
        return tests.of_all.to_dict() if tests and tests.of_all else None

    @cached_property
    def doubtful(self) -> Mask:
        """Which of the model's parameters are amplitudes that may be 0."""
        return doubtful_amplitudes(self.fitted_model, self.covariance, self.uncertainty.tests)

    @cached_property
    def slopes(self) -> dict[int, tuple[float, float]]:
        """Each amplitude's standardised slope and its standard error, by position."""
        if self.skip_slow:
            return {}
        values, positions = self.outcome.solution.values, self.fitted_model.amplitudes.positions
        spreads, rows = (
            column_spreads(self.problem, values, positions),
            self.covariance.given_shapes,
        )
        has_error = {p for p in rows if self.errors[p] > 0 and not self.uncertainty.blocked}
        return {
            p: (values[p] * x, x * math.hypot(*rows[p]) if p in has_error else math.nan)
            for p, x in zip(positions.tolist(), spreads.tolist())
        }

    @property
    def standardised_slopes(self) -> dict[str, Any]:
        """The `slopes`, by name and then by level."""
        entries = {
            position: {"value": json_safe(value), "std_error": json_safe(error)}
            for position, (value, error) in self.slopes.items()
        }
        return nested(self.problem.parameters, map(entries.get, range(len(self.values))))

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The fitted value of each sum, integral or mean at each point."""
        return [] if self.skip_slow else covariates(self.problem, self.outcome.solution.values)

    @cached_property
    def response_curves(self) -> list[ResponseCurve]:
        """The prediction against each of the `covariates`, with a confidence band."""
        if not self.covariates:
            return []
        values, level = self.outcome.solution.values, self.uncertainty.level
        return response_curves(self.problem, values, self.covariates, self.sampling, level)

    # The parameters of the errors

    @property
    def random(self) -> dict[str, float]:
        """The standard deviation of each random estimate."""
        unknowns, values = self.fitted_model.unknowns, self.fitted_model.values
        if unknowns is None:
            return {}
        return {effect.estimate.name: float(values[effect.spread]) for effect in unknowns.effects}

    @property
    def correlation(self) -> dict[str, float] | None:
        """The range and the nugget of correlated errors."""
        unknowns, values = self.fitted_model.unknowns, self.fitted_model.values
        if unknowns is None or unknowns.range is None:
            return None
        return {"range": float(values[unknowns.range]), "nugget": float(values[unknowns.nugget])}

    @property
    def error_parameters(self) -> dict[str, dict[str, Any]]:
        """The value, standard error and interval of each spread, range and nugget."""
        model, intervals = self.fitted_model, self.uncertainty.intervals
        entries = {}
        for p in range(len(self.problem.parameters), len(model.parameters)):
            interval = intervals[p] if intervals else None
            entries[model.parameters[p].name] = {
                "value": json_safe(model.values[p]),
                "std_error": json_safe(self.errors[p]),
                "interval": interval.to_dict() if interval else None,
            }
        return entries

    # How well the model fits

    @cached_property
    def statistics(self) -> Statistics:
        """R², RMSE, the log-likelihood and the information criteria."""
        return self.fitted_model.statistics(self.covariance.estimated)

    @cached_property
    def quantile_residuals(self) -> Floats | None:
        """(points,) at the first row of each unit that is used, else NaN. None if there is none."""
        if self.fitted_model.is_exact:
            return None
        residuals = self.fitted_model.quantile_residuals()
        return None if residuals is None else self.fitted_model.units.at_first_rows(residuals)

    @cached_property
    def moran(self) -> Moran | None:
        """Moran's I of the residuals."""
        return morans_i(self.fitted_model)

    @cached_property
    def variogram(self) -> Variogram | None:
        """The empirical variogram of the residuals."""
        return variogram(self.fitted_model)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Every warning about the data, the search, the estimates and their intervals."""
        checks = diagnose_fit(self.fitted_model, self.covariance, self.moran, self.uncertainty)
        chance = check_chance(self.fitted_model, self.doubtful, self.uncertainty.tests)
        return [*checks, *chance, *self.uncertainty.warnings]

    # How the influence falls with distance

    @cached_property
    def effects(self) -> list[Effect]:
        """One entry for each level of each sum, integral or mean."""
        return [] if self.skip_slow else effects(self.problem)

    @cached_property
    def curves(self) -> list[InfluenceCurve]:
        """The influence curves of the `effects`, with bands if there was a bootstrap."""
        if not self.effects:
            return []
        samples = self._values_and_resamples()
        return influence_curves(self.problem, self.effects, samples, self.uncertainty.band_level)

    @cached_property
    def reach(self) -> list[EffectReach]:
        """For each of the `effects`, the distances within which 50% and 90% of it arise."""
        samples = self._values_and_resamples()
        without_effect = self.covariance.idle[: samples.shape[1]]
        samples[0, without_effect] = np.nan  # their fitted values are arbitrary
        reach = effect_reaches(self.problem, self.effects, samples, self.uncertainty.band_level)
        return [replace(x, may_be_chance=self._is_doubtful(y)) for x, y in zip(reach, self.effects)]

    def _is_doubtful(self, effect: Effect) -> bool:
        """Whether all its amplitudes that are not 0, inside its sum or outside it, are in doubt."""
        if not self.doubtful.any():
            return False
        groups = self.fitted_model.amplitudes.of_effect(effect)
        present = (group[self.outcome.solution.values[group] != 0] for group in groups)
        return any(len(group) and self.doubtful[group].all() for group in present)

    def _values_and_resamples(self) -> Floats:
        """(1 + resamples, the model's parameters): the fit's values, and then each resample's."""
        resamples = self.uncertainty.resamples
        return np.vstack([self.outcome.solution.values, *([] if resamples is None else resamples)])
