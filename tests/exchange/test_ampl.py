"""AMPL's executable is not needed here: a stand-in with amplpy's signatures solves with GLPK."""

import ast
import inspect
import re
from pathlib import Path

import amplpy
import pytest
from support import readers, small

import spatialfit
from spatialfit import conformance
from spatialfit.backends.adapters.ampl import AmplBackend

HAS_AMPL = AmplBackend().unusable() is None


def declared(owner):
    """The methods of one of amplpy's classes, by its type stubs."""
    stub = ast.parse(Path(amplpy.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    body = next(n.body for n in stub.body if isinstance(n, ast.ClassDef) and n.name == owner)
    return {node.name for node in body if isinstance(node, ast.FunctionDef)}


# From each driver's own list of options. One that ends in = needs a value, and others take none.
SHARED = "timelimit= threads= "
NEW_CPLEX = SHARED + "mipgap= absmipgap= mipgapabs= integrality= inttol= boundstr= bestbound="
OLD_CPLEX = SHARED + "mipgap= absmipgap= integrality= boundstr= bestbound"
HIGHS = SHARED + "mip_rel_gap= mip_abs_gap= intfeastol= bestbound="
CBC = SHARED + "ratioGap= integerTolerance="


class StandIn:
    """Answers only what the installed `amplpy.AMPL` has, with arguments that it would take."""

    real = amplpy.AMPL

    def __init__(self, code=0, log="", knows=NEW_CPLEX, broken=None):
        self.code = code  # the result code of a solve
        self.log = log
        self.knows = set(knows.split())  # the options that its driver has
        self.broken = broken or {}  # by method, an exception to raise
        self.calls = {}  # by method, its latest arguments
        self.words = set()  # the options of the latest solve, without their values

    def __getattr__(self, name):
        assert name in declared("AMPL")
        if name == "solve_result_num":
            return self.code if self.words <= self.knows else -1

        def method(*args, **keywords):
            inspect.signature(getattr(self.real, name)).bind(self, *args, **keywords)
            self.calls[name] = args or keywords
            if name in self.broken:
                raise self.broken[name]
            return self.answer(name, *args, **keywords)

        return method

    def answer(self, name, *args, solver=None, **options):
        if name == "solve":
            self.words = {re.sub("=.*", "=", x) for x in options[f"{solver}_options"].split()}
            self.objective, self.values = readers.mathprog(
                *self.calls["read"], *self.calls["read_data"]
            )
            return self.log
        if name == "get_value":
            assert self.words & {"bestbound", "bestbound="}
            return {"misfit.bestbound": self.objective}[args[0]]
        return Variable(self.values, args[0]) if name == "get_variable" else None


class Variable:
    def __init__(self, values, name):
        self.values, self.name = values, name

    def get_values(self):
        assert "get_values" in declared("Entity")
        frame = amplpy.DataFrame(("g", "r"), ("w.val",))
        for name, value in self.values.items():
            if match := re.fullmatch(rf"{self.name}\[(\d+),(\d+)\]", name):
                frame._add_row(float(match[1]), float(match[2]), value)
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
    assert options.items() >= {"integrality": "0", "bestbound": "1", "threads": "2"}.items()
    assert 80 < int(options["timelimit"]) <= 90
    assert isinstance(ampl.calls["set_error_handler"][0], amplpy.ErrorHandler)


@pytest.mark.parametrize(
    ("solver", "knows", "criterion"),
    [
        ("cplexasl", OLD_CPLEX, "absolute"),
        ("cplex", OLD_CPLEX, "absolute"),
        ("highs", HIGHS, "squares"),
        ("cbc", CBC, "squares"),
        ("unheard_of", SHARED, "absolute"),
    ],
)
def test_each_driver_gets_words_that_it_knows(monkeypatch, solver, knows, criterion):
    stand_in(monkeypatch, knows=knows)
    text = f"{small.TEXT} minimize {criterion};"
    fit = small.fit(text, backend="ampl", options={"solver": solver}, formulation="compact")
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(small.optimum(criterion)))


@pytest.mark.parametrize(
    "case", ["poisson/identity-link", "binomial/identity-link", "gamma/no-bounds"]
)
def test_deviances_reach_ampl_as_linear_programs(monkeypatch, case):
    stand_in(monkeypatch)
    conformance.check("ampl", case, formulation="compact")


def test_a_bad_licence_is_reported_wherever_it_shows(monkeypatch):
    stand_in(monkeypatch, broken={"set_error_handler": SystemError("License has expired")})
    listed = next(each for each in small.run_json("backends") if each["name"] == "ampl")
    assert (listed["usable"], "has expired" in listed["problem"]) == (False, True)
    for call in ("set_error_handler", "solve", "get_value"):
        stand_in(monkeypatch, broken={call: SystemError("License has expired")})
        with pytest.raises(spatialfit.BackendError, match=r"(?s)has expired.*activate"):
            small.fit(small.ABSOLUTE, backend="ampl")


def test_a_missing_bound_is_replaced_by_a_second_solvers(monkeypatch):
    stand_in(monkeypatch, broken={"get_value": RuntimeError("Bad suffix .bestbound for misfit")})
    fit = small.fit(small.ABSOLUTE, backend="ampl")
    assert (fit.status, fit.bound) == ("optimal", pytest.approx(small.optimum("absolute")))


def test_options_that_might_weaken_the_proof_are_left_out_of_it(monkeypatch):
    ampl = stand_in(monkeypatch, knows=NEW_CPLEX + " uppercutoff=")
    fit = small.fit(small.ABSOLUTE, backend="ampl", options={"uppercutoff": 1, "threads": 2})
    assert fit.diagnostics[0].code == "solver-option-not-trusted"
    assert "uppercutoff=1" in fit.diagnostics[0].message
    assert ampl.words & {"uppercutoff=", "threads="} == {"threads="}
    with pytest.raises(spatialfit.UsageError, match="each option by itself"):
        small.fit(small.ABSOLUTE, backend="ampl", options={"threads": "2 uppercutoff=1"})


def test_result_codes(monkeypatch):
    stand_in(monkeypatch, code=472)
    assert small.fit(small.ABSOLUTE, backend="ampl").status == "time_limit"
    stand_in(monkeypatch, code=474)
    fit = small.fit(small.ABSOLUTE, backend="ampl")
    assert (fit.status, fit.diagnostics[0].code) == ("local", "solver-stopped")
    assert "node limit" in fit.diagnostics[0].message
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


@pytest.mark.skipif(HAS_AMPL, reason="AMPL is installed")
def test_missing_ampl_says_how_to_get_it(capfd):
    with pytest.raises(spatialfit.BackendError, match=r"(?s)amplpy.modules install cplex.*builtin"):
        small.fit(backend="ampl")
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not HAS_AMPL, reason="AMPL is not installed")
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
