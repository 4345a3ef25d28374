"""Turn a model's text into a `Model`, reporting at once all mistakes that need no data to find."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from spatialfit.criteria.base import Criterion
from spatialfit.criteria.squares import Squares
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import ModelError, Source, Span, raise_all
from spatialfit.language import declarations, objective, placement, syntax
from spatialfit.language import expressions as e
from spatialfit.language.model import Constraint, Estimate, Model, TableSpec
from spatialfit.language.names import AlreadyReported, Names, TooLarge
from spatialfit.language.overrides import apply_overrides
from spatialfit.language.sources import StatementCollector

_Kind = TypeVar("_Kind", bound=syntax.Statement)
_MAX_ERRORS = 40  # more than a screen holds, and few enough to find quickly


def analyse(
    source: Source,
    folder: Path,
    overrides: Mapping[str, str] | None = None,
    imports: Mapping[str, str] | None = None,
) -> Model:
    """Parse and check a model.

    Args:
        source: The model's text.
        folder: What the paths in it are relative to.
        overrides: The values of `--set`, by name.
        imports: The text of each imported file by its path, to use instead of the disk.

    Raises:
        ModelError: It lists the mistakes in the order of the text.
        UsageError: An override does not suit the model.
    """
    collector = StatementCollector(folder, imports)
    collector.collect(source)
    return _Analysis(source, folder, collector, dict(overrides or {})).model()


class _Analysis:
    """The checks of one model's statements. They go on after a mistake, and add it to `errors`."""

    def __init__(
        self, source: Source, folder: Path, collector: StatementCollector, overrides: dict[str, str]
    ) -> None:
        self.source = source
        self.folder = folder
        self.overrides = overrides
        self.statements = collector.statements
        self.imports = collector.imports
        self.errors = collector.errors
        self.unparsed_names = frozenset(
            word for statement in self.of_kind(syntax.BrokenStatement) for word in statement.words
        )
        # After a syntax error, an override could name a definition that did not parse.
        applied = {} if self.errors else overrides
        definitions, self.grid_overrides = apply_overrides(self.definitions(), applied)
        fits = self.of_kind(syntax.FitStatement)
        self.names = Names(definitions, self.unparsed_names, fits[0] if fits else None)

    def of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        """The statements of one class, in the order of the text."""
        return [statement for statement in self.statements if isinstance(statement, kind)]

    @contextmanager
    def collecting_errors(self) -> Iterator[None]:
        """Record a `ModelError` from the block and go on, unless there are too many already."""
        if len(self.errors) >= _MAX_ERRORS:
            self.raise_errors()
        try:
            yield
        except ModelError as error:
            self.errors.append(error)
            if isinstance(error, TooLarge):
                self.raise_errors()
        except AlreadyReported:
            pass

    def raise_errors(self) -> None:
        """Raise the recorded errors, if any, as one."""
        raise_all(sorted(self.errors, key=lambda error: error.span.start if error.span else 0))

    def definitions(self) -> dict[str, syntax.Definition]:
        """The statements that define a name, by that name."""
        by_name: dict[str, syntax.Definition] = {}
        for statement in self.of_kind(syntax.Definition):
            name, span = statement.name, statement.name_span
            if name in ("distance", "sum", "if", "not"):
                message = f"'{name}' has a fixed meaning in a model"
                self.errors.append(ModelError(message, span, "Choose another name."))
            elif by_name.setdefault(name, statement) is not statement:
                remedy = f"Rename one; the other is at {by_name[name].name_span}."
                self.errors.append(ModelError(f"'{name}' is defined twice", span, remedy))
        return by_name

    def only(self, statements: list[_Kind], keyword: str, example: str | None) -> _Kind | None:
        """The one statement of its kind. If the model must have one, `example` shows how."""
        for extra in statements[1:]:
            message = f"a model has one '{keyword}' statement"
            self.errors.append(ModelError(message, extra.span, "Remove the others."))
        if not statements and example and not self.unparsed_names:
            end = len(self.source.text.rstrip())
            message = f"the model has no '{keyword}' statement"
            self.errors.append(ModelError(message, Span(self.source, end, end), f"Add: {example}"))
        return statements[0] if statements else None

    def check_names(self, expr: e.Expr, arguments: Mapping[str, e.Expr]) -> None:
        """Record every unknown name in `expr`; resolving it whole would stop at the first."""
        for node in expr.walk():
            if isinstance(node, syntax.Name | e.Column) and not (
                isinstance(node, syntax.Name) and node.name in arguments
            ):
                with self.collecting_errors():
                    self.names.resolve(node)

    def resolve(self, expr: e.Expr) -> e.Expr:
        """The resolved expression, or 0 once its mistakes are recorded."""
        with self.collecting_errors():
            return self.names.numeric(expr)
        self.check_names(expr, {})
        return e.ZERO

    def side_of_fit(self, expr: e.Expr) -> e.Expr:
        """As `resolve`, for an expression that cannot use `measured` or `fitted`."""
        for use in self.names.sides_named_in(expr):
            message = f"'{use.name}' stands for a side of 'fit', so 'fit' itself cannot use it"
            remedy = "Use it in the criterion, or in a 'let' that only the criterion uses."
            self.errors.append(ModelError(message, use.span, remedy))
            return e.ZERO
        return self.resolve(expr)

    def model(self) -> Model:
        """Run every check, and return the model if there is no mistake."""
        tables, estimates = self.declarations()
        points = self.only(
            [table for table in self.of_kind(syntax.TableStatement) if table.is_points],
            "points",
            'points plots from "plots.csv";',
        )
        fit = self.only(self.of_kind(syntax.FitStatement), "fit", "fit plots.COLUMN = EXPRESSION;")
        response = self.side_of_fit(fit.response) if fit else e.ZERO
        prediction = self.side_of_fit(fit.prediction) if fit else e.ZERO
        criterion, arguments, weights, correlation, group = self.objective()
        constraints = self.constraints()
        if points:
            self.errors += placement.at_points(prediction, points.name)
            self.errors += placement.in_data(response, points.name, "the left side of 'fit'")
            self.errors += placement.in_data(weights or e.ONE, points.name, "a weight")
            for argument in arguments:
                self.errors += placement.at_points(argument, points.name)
        self.raise_errors()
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
            group=group,
            warnings=tuple(
                Diagnostic(
                    "unused-estimate",
                    f"{estimate.span}: the estimate '{name}' is never used",
                    "Use it in the 'fit' statement, or delete it.",
                )
                for name, estimate in estimates.items()
                if name not in used
            ),
        )

    def declarations(self) -> tuple[dict[str, TableSpec], dict[str, Estimate]]:
        """Check every definition, used or not. Return the tables and the estimates by name."""
        tables: dict[str, TableSpec] = {}
        estimates: dict[str, Estimate] = {}
        for name, definition in self.names.definitions.items():
            if isinstance(definition, syntax.FormStatement | syntax.LetStatement):
                arguments = (
                    definition.arguments if isinstance(definition, syntax.FormStatement) else ()
                )
                self.check_names(definition.body, dict.fromkeys(arguments, e.ONE))
            with self.collecting_errors():
                if isinstance(definition, syntax.TableStatement):
                    tables[name] = declarations.table_spec(definition, self.names)
                    where = tables[name].where or e.ONE
                    self.errors += placement.in_data(where, name, "a table's 'where'")
                elif isinstance(definition, syntax.EstimateStatement):
                    changes = self.grid_overrides.get(name, {})
                    estimates[name] = declarations.estimate(definition, self.names, changes)
                elif not isinstance(definition, syntax.FormStatement):
                    self.names.resolve(syntax.Name(name, span=definition.name_span))
        return tables, estimates

    def objective(
        self,
    ) -> tuple[Criterion, tuple[e.Expr, ...], e.Expr | None, str | None, e.Column | None]:
        """The criterion, its varying arguments, the weights, the correlation and the groups."""
        if statement := self.only(self.of_kind(syntax.ObjectiveStatement), "minimize", None):
            clause = statement.clauses.get("weighted by")
            weights = self.resolve(clause.value) if clause else None
            with self.collecting_errors():
                criterion, arguments = objective.criterion(statement, self.names)
                correlation = objective.correlation(statement, criterion)
                group = objective.group(statement, self.names, criterion)
                return criterion, arguments, weights, correlation, group
        return Squares(), (), None, None, None

    def constraints(self) -> tuple[Constraint, ...]:
        """The `subject to` statements, each with all its terms moved to the left side."""
        constraints: list[Constraint] = []
        for statement in self.of_kind(syntax.ConstraintStatement):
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
