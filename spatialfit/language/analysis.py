"""From a source to a `Model`, collecting every mistake that can be found without data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from spatialfit.criteria.base import Criterion
from spatialfit.criteria.squares import Squares
from spatialfit.errors import ModelError, Source, Span, raise_all
from spatialfit.language import declarations, objective, placement, syntax
from spatialfit.language import expressions as e
from spatialfit.language.model import Constraint, Estimate, Model, TableSpec
from spatialfit.language.names import AlreadyReported, Names, TooLarge
from spatialfit.language.overrides import apply_overrides
from spatialfit.language.sources import Gatherer

_Kind = TypeVar("_Kind", bound=syntax.Statement)
_MOST_MISTAKES = 40  # more than a screen holds, and few enough to find quickly


def analyse(
    source: Source,
    folder: Path,
    overrides: Mapping[str, str] | None = None,
    imports: Mapping[str, str] | None = None,
) -> Model:
    """Parse and check a model. `imports` replaces the disk as the source of imported text."""
    gatherer = Gatherer(folder, imports)
    gatherer.gather(source)
    return _Analysis(source, folder, gatherer, dict(overrides or {})).model()


class _Analysis:
    def __init__(
        self, source: Source, folder: Path, gatherer: Gatherer, overrides: dict[str, str]
    ) -> None:
        self.source, self.folder, self.overrides = source, folder, overrides
        self.statements, self.imports = gatherer.statements, gatherer.imports
        self.errors = gatherer.errors
        self.broken = frozenset(w for s in self.all(syntax.BrokenStatement) for w in s.words)
        applied = {} if self.errors else overrides
        definitions, self.grids = apply_overrides(self.definitions(), applied)
        self.names = Names(definitions, self.broken)

    def all(self, kind: type[_Kind]) -> list[_Kind]:
        return [statement for statement in self.statements if isinstance(statement, kind)]

    @contextmanager
    def collecting(self) -> Iterator[None]:
        if len(self.errors) >= _MOST_MISTAKES:
            self.report()
        try:
            yield
        except ModelError as error:
            self.errors.append(error)
            if isinstance(error, TooLarge):
                self.report()
        except AlreadyReported:
            pass

    def report(self) -> None:
        raise_all(sorted(self.errors, key=lambda error: error.span.start if error.span else 0))

    def definitions(self) -> dict[str, syntax.Definition]:
        found: dict[str, syntax.Definition] = {}
        for statement in self.all(syntax.Definition):
            name, span = statement.name, statement.name_span
            if name in ("distance", "sum", "if", "not"):
                message = f"'{name}' has a fixed meaning in a model"
                self.errors.append(ModelError(message, span, "Choose another name."))
            elif found.setdefault(name, statement) is not statement:
                remedy = f"Rename one; the other is at {found[name].name_span}."
                self.errors.append(ModelError(f"'{name}' is defined twice", span, remedy))
        return found

    def only(self, found: list[_Kind], word: str, example: str | None) -> _Kind | None:
        """The one statement of its kind; `example` shows one that the model must have."""
        for extra in found[1:]:
            message = f"a model has one '{word}' statement"
            self.errors.append(ModelError(message, extra.span, "Remove the others."))
        if not found and example and not self.broken:
            end = len(self.source.text.rstrip())
            message = f"the model has no '{word}' statement"
            self.errors.append(ModelError(message, Span(self.source, end, end), f"Add: {example}"))
        return found[0] if found else None

    def check_names(self, expr: e.Expr, arguments: Mapping[str, e.Expr]) -> None:
        """Report each unknown name, where resolving the whole would stop at the first."""
        for node in expr.walk():
            if isinstance(node, syntax.Name | e.Column) and not (
                isinstance(node, syntax.Name) and node.name in arguments
            ):
                with self.collecting():
                    self.names.resolve(node)

    def resolve(self, expr: e.Expr) -> e.Expr:
        """The resolved expression, or a stand-in once its mistakes are collected."""
        with self.collecting():
            return self.names.numeric(expr)
        self.check_names(expr, {})
        return e.ZERO

    def model(self) -> Model:
        tables, estimates = self.declarations()
        points = self.only(
            [table for table in self.all(syntax.TableStatement) if table.is_points],
            "points",
            'points plots from "plots.csv";',
        )
        fit = self.only(self.all(syntax.FitStatement), "fit", "fit plots.COLUMN = EXPRESSION;")
        response = self.resolve(fit.response) if fit else e.ZERO
        prediction = self.resolve(fit.prediction) if fit else e.ZERO
        criterion, arguments, weights, correlation = self.objective(response, prediction)
        constraints = self.constraints()
        if points:
            self.errors += placement.in_prediction(prediction, points.name)
            self.errors += placement.in_data(response, points.name, "the left side of 'fit'")
            self.errors += placement.in_data(weights or e.ONE, points.name, "a weight")
            for argument in arguments:
                self.errors += placement.in_argument(argument, points.name, prediction)
        self.report()
        assert points is not None
        used = prediction.estimates.union(*(c.difference.estimates for c in constraints))
        used = used.union(*(argument.estimates for argument in arguments))
        return Model(
            source=self.source,
            folder=self.folder,
            imports=self.imports,
            overrides=self.overrides,
            points=tables.pop(points.name),
            objects=tables,
            estimates=estimates,
            response=response,
            prediction=prediction,
            constraints=constraints,
            criterion=criterion,
            weights=weights,
            arguments=arguments,
            correlation=correlation,
            warnings=tuple(
                f"{estimate.span}: the estimate '{name}' is never used"
                for name, estimate in estimates.items()
                if name not in used
            ),
        )

    def declarations(self) -> tuple[dict[str, TableSpec], dict[str, Estimate]]:
        tables: dict[str, TableSpec] = {}
        estimates: dict[str, Estimate] = {}
        for name, found in self.names.definitions.items():
            if isinstance(found, syntax.FormStatement | syntax.LetStatement):
                arguments = found.arguments if isinstance(found, syntax.FormStatement) else ()
                self.check_names(found.body, dict.fromkeys(arguments, e.ONE))
            with self.collecting():
                if isinstance(found, syntax.TableStatement):
                    tables[name] = declarations.table_spec(found, self.names)
                    where = tables[name].where or e.ONE
                    self.errors += placement.in_data(where, name, "a table's 'where'")
                elif isinstance(found, syntax.EstimateStatement):
                    changes = self.grids.get(name, {})
                    estimates[name] = declarations.estimate(found, self.names, changes)
                elif not isinstance(found, syntax.FormStatement):
                    self.names.resolve(syntax.Name(name, span=found.name_span))
        return tables, estimates

    def objective(
        self, response: e.Expr, prediction: e.Expr
    ) -> tuple[Criterion, tuple[e.Expr, ...], e.Expr | None, str | None]:
        if found := self.only(self.all(syntax.ObjectiveStatement), "minimize", None):
            clause = found.clauses.get("weighted by")
            weights = self.resolve(clause.value) if clause else None
            with self.collecting():
                criterion, arguments = objective.criterion(found, self.names, response, prediction)
                return criterion, arguments, weights, objective.correlation(found, criterion)
        return Squares(), (), None, None

    def constraints(self) -> tuple[Constraint, ...]:
        constraints: list[Constraint] = []
        for statement in self.all(syntax.ConstraintStatement):
            relation, name, span = statement.relation, statement.name, statement.span
            if not isinstance(relation, e.Call) or relation.function not in ("<=", ">=", "=="):
                remedy = "Compare two sides with <=, >= or ==."
                self.errors.append(ModelError("this is not a constraint", relation.span, remedy))
                continue
            if name and name in (constraint.name for constraint in constraints):
                self.errors.append(ModelError(f"'{name}' is defined twice", span, "Rename one."))
            left, right = map(self.resolve, relation.args)
            difference = e.call("+", left, e.call("neg", right))
            self.errors += placement.in_constraint(difference)
            constraints.append(Constraint(name, difference, relation.function, span))
        return tuple(constraints)
