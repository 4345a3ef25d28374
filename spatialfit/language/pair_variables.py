"""The names that have a value for each pair, besides `distance`. An entry here adds one.

Each is a function of the pair's distance and its direction from the object to the point, in
radians clockwise from north. Directions are found only for sums that use one of these names.
"""

from collections.abc import Callable

from spatialfit.arrays import Floats

PAIR_VARIABLES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "bearing": lambda distance, direction: direction,
}
