"""One file for each external solver. Each imports its library only when it runs."""

from spatialfit.errors import UsageError

SQUARES_AND_ABSOLUTE = frozenset({"squares", "absolute", "constraints"})
ABSOLUTE = frozenset({"absolute", "constraints"})


def bad_option(solver: str, key: str, value: str, example: str) -> UsageError:
    return UsageError(
        f"{solver} does not accept --option {key}={value}",
        remedy=f"Use the solver's own parameter names, such as --option {example}.",
    )
