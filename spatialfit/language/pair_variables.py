"""The built-in names, besides `distance`, that have a value for each pair of point and object.

To add one, add an entry here. It is a function of two arrays of shape (pairs,): the distance, and
the direction from the object to the point in radians clockwise from north. Directions are computed
only for sums that use one of these names.
"""

from collections.abc import Callable

from spatialfit.arrays import Floats

PAIR_VARIABLES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "bearing": lambda distance, direction: direction,
}
