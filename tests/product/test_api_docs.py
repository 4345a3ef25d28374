"""Every public function, class, method and property is documented, in Google style."""

import inspect
import re
from functools import cached_property

import pytest

import spatialfit
from spatialfit import plots


def public_objects():
    """Each public name, with the class or function whose docstring documents it."""
    for module in (spatialfit, plots):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield f"{module.__name__}.{name}", value
            if inspect.isclass(value):
                yield from public_members(value)


def public_members(cls):
    for name, member in vars(cls).items():
        if not name.startswith("_"):
            if isinstance(member, property | cached_property):
                yield f"{cls.__name__}.{name}", member
            elif inspect.isroutine(member):
                yield f"{cls.__name__}.{name}", getattr(cls, name)


OBJECTS = dict(public_objects())
FUNCTIONS = {name: value for name, value in OBJECTS.items() if callable(value)}
FUNCTIONS = {name: value for name, value in FUNCTIONS.items() if not inspect.isclass(value)}


def section(function, title):
    """The indented lines under a heading such as "Args:"."""
    match = re.search(rf"(?m)^{title}:\n((?:    .*\n?)+)", inspect.getdoc(function) or "")
    return match[1] if match else ""


def test_methods_and_properties_are_among_those_checked():
    assert {"spatialfit.load", "LoadedModel.fit", "spatialfit.plots.surface"} <= FUNCTIONS.keys()
    assert {"spatialfit.Fit", "Fit.status"} <= OBJECTS.keys()


@pytest.mark.parametrize("name", OBJECTS)
def test_it_has_a_docstring(name):
    docstring = OBJECTS[name].__doc__
    assert docstring
    assert not docstring.startswith(f"{name.split('.')[-1]}(")  # what a dataclass makes up


@pytest.mark.parametrize("name", FUNCTIONS)
def test_its_arguments_and_result_are_described(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    arguments = [argument for argument in signature.parameters if argument != "self"]
    assert re.findall(r"(?m)^    \**(\w+): ", section(function, "Args")) == arguments
    assert bool(section(function, "Returns")) == (signature.return_annotation != "None")
