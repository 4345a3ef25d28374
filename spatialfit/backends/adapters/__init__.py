"""One file for each external solver. Each imports its library only when it runs."""

from fnmatch import fnmatchcase

from spatialfit.errors import UsageError

SQUARES_AND_ABSOLUTE = frozenset({"squares", "absolute", "constraints"})
ABSOLUTE = frozenset({"absolute", "constraints"})


def bad_option(solver: str, key: str, value: str, example: str) -> UsageError:
    return UsageError(
        f"{solver} does not accept --option {key}={value}",
        remedy=f"Use the solver's own parameter names, such as --option {example}.",
    )


def among(key: str, patterns: str) -> bool:
    """Whether an option is one of these, given in lower case with spaces between and * for any.

    Each adapter lists the options that steer or stop its solver and leave the bound true. One
    that is not listed, such as a cutoff, a tolerance or a later version's, is never trusted.
    """
    return any(fnmatchcase(key.lower(), pattern) for pattern in patterns.split())
