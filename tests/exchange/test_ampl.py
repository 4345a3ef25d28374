"""AMPL's executable is not needed here: a stand-in with amplpy's signatures solves with GLPK."""

import ast
import inspect
import re
from pathlib import Path

import amplpy
import pytest
from support import readers, small

import spatialfit
from spatialfit.backends.adapters.ampl import AmplBackend

PRESENT = AmplBackend().unusable() is None


def declared(owner):
    stub = ast.parse(Path(amplpy.__file__).with_suffix(".pyi").read_text())
    found = next(n for n in stub.body if isinstance(n, ast.ClassDef) and n.name == owner)
    return {node.name for node in found.body if isinstance(node, ast.FunctionDef)}


class StandIn:
    """Answers only what the installed `amplpy.AMPL` has, with arguments that it would take."""

    real = amplpy.AMPL

    def __init__(self, code=0, log=""):
        self.code, self.log, self.calls = code, log, {}

    def __getattr__(self, name):
        assert name in declared("AMPL")
        if name == "solve_result_num":
            return self.code

        def method(*args, **keywords):
            inspect.signature(getattr(self.real, name)).bind(self, *args, **keywords)
            self.calls[name] = args or keywords
            return self.answer(name, *args)

        return method

    def answer(self, name, *args):
        if name == "solve":
            self.objective, self.values = readers.mathprog(
                *self.calls["read"], *self.calls["read_data"]
            )
            return self.log
        if name == "get_value":
            return {"misfit.bestbound": self.objective}[args[0]]
        return Variable(self.values, args[0]) if name == "get_variable" else None


class Variable:
    def __init__(self, values, name):
        self.values, self.name = values, name

    def get_values(self):
        assert "get_values" in declared("Entity")
        frame = amplpy.DataFrame(("g", "r"), ("w.val",))
        for name, value in self.values.items():
            if found := re.fullmatch(rf"{self.name}\[(\d+),(\d+)\]", name):
                frame._add_row(float(found[1]), float(found[2]), value)
        return frame


def stand_in(monkeypatch, **behaviour):
    ampl = StandIn(**behaviour)
    monkeypatch.setattr(amplpy, "AMPL", lambda: ampl)
    return ampl


def test_calls_fit_amplpys_signatures_and_reach_the_optimum(monkeypatch):
    ampl = stand_in(monkeypatch)
    fit = small.fit(small.ABSOLUTE, backend="ampl", time_limit=90, options={"threads": 2})
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(small.optimum("absolute")))
    assert fit.to_dict()["formulation"] == "glover"
    assert ampl.calls["solve"]["solver"] == "cplex"
    options = dict(pair.split("=") for pair in ampl.calls["solve"]["cplex_options"].split())
    assert options.items() >= {"inttol": "0", "bestbound": "1", "threads": "2"}.items()
    assert 80 < int(options["timelimit"]) <= 90
    assert isinstance(ampl.calls["set_error_handler"][0], amplpy.ErrorHandler)


def test_another_solver_on_request(monkeypatch):
    ampl = stand_in(monkeypatch)
    small.fit(small.ABSOLUTE, backend="ampl", options={"solver": "highs"})
    assert "mipgap=" in ampl.calls["solve"]["highs_options"]


def test_result_codes(monkeypatch):
    stand_in(monkeypatch, code=470)
    assert small.fit(small.ABSOLUTE, backend="ampl").status == "time_limit"
    stand_in(monkeypatch, code=200)  # we hold a feasible point, so the claim is not believed
    assert small.fit(small.ABSOLUTE, backend="ampl").status == "local"
    stand_in(
        monkeypatch, code=-1, log="a demo license is limited to 50 variables and 50 constraints"
    )
    with pytest.raises(spatialfit.BackendError, match="size limit of 50"):
        small.fit(small.ABSOLUTE, backend="ampl")
    stand_in(monkeypatch, code=500, log="it broke")
    with pytest.raises(spatialfit.SolverError, match="it broke"):
        small.fit(small.ABSOLUTE, backend="ampl")


@pytest.mark.skipif(PRESENT, reason="AMPL is installed")
def test_missing_ampl_says_how_to_get_it(capfd):
    with pytest.raises(spatialfit.BackendError, match=r"(?s)amplpy.modules install cplex.*builtin"):
        small.fit(backend="ampl")
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not PRESENT, reason="AMPL is not installed")
@pytest.mark.parametrize("criterion", ["squares", "absolute"])
def test_real_ampl_end_to_end(project, criterion):
    model = small.load(f"{small.TEXT} minimize {criterion};")
    assert model.fit(backend="ampl").objective == pytest.approx(small.optimum(criterion))
    model.compile("fit.mod")
    ampl = amplpy.AMPL()
    ampl.cd(str(project))
    output = ampl.get_output("include fit.run;")
    printed = float(re.search(r"objective = (\S+)", output)[1])
    assert printed == pytest.approx(small.optimum(criterion))
