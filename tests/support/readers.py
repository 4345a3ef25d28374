"""Each solver's own reader and writer, as a user on a cluster would call them.

A function named for a solver reads and solves the program in `path`, and returns its objective.
Given a `solution` path, it writes that solver's solution file there.
"""

import subprocess
import warnings

import numpy as np
import pytest
import swiglpk as glpk


def cplex(path, solution=None):
    import cplex

    model = cplex.Cplex()
    for stream in ("log", "results", "warning"):
        getattr(model, f"set_{stream}_stream")(None)
    model.read(str(path))
    model.parameters.mip.tolerances.integrality.set(0)
    model.parameters.mip.tolerances.mipgap.set(0)
    model.parameters.mip.tolerances.absmipgap.set(0)
    model.solve()
    if solution:
        model.solution.write(str(solution))
    return model.solution.get_objective_value()


def scip(path, solution=None):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    if solution:
        # Compiled code opens the file, so Python lays its missing encoding on the caller.
        with warnings.catch_warnings(action="ignore", category=EncodingWarning):
            model.writeBestSol(str(solution))
    return model.getObjVal()


def highs(path, solution=None, style=0, **settings):
    import highspy

    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.setOptionValue("mip_rel_gap", 0.0)
    model.setOptionValue("mip_abs_gap", 0.0)
    for name, value in settings.items():
        model.setOptionValue(name, value)
    assert model.readModel(str(path)) != highspy.HighsStatus.kError
    model.run()
    if solution:
        model.writeSolution(str(solution), style)
    return model.getObjectiveValue()


def gurobi(path, solution=None):
    import gurobipy

    try:
        environment = gurobipy.Env(params={"OutputFlag": 0, "MIPGap": 0})
    except gurobipy.GurobiError as error:
        pytest.skip(f"Gurobi's free licence has ended: {error}")
    model = gurobipy.read(str(path), environment)
    model.optimize()
    if solution:
        model.write(str(solution))
    return model.ObjVal


def cbc(path, solution):
    import cbcbox

    command = [cbcbox.cbc_bin_path(), str(path), "-solve", "-solution", str(solution)]
    subprocess.run(command, check=True, capture_output=True)
    return float(solution.read_text(encoding="utf-8").splitlines()[0].split()[-1])


def _solved(problem):
    """Solve a GLPK problem, and return its optimal objective."""
    settings = glpk.glp_iocp()
    glpk.glp_init_iocp(settings)
    settings.presolve, settings.tol_int = glpk.GLP_ON, 1e-9
    assert glpk.glp_intopt(problem, settings) == 0
    assert glpk.glp_mip_status(problem) == glpk.GLP_OPT
    return glpk.glp_mip_obj_val(problem)


def glpk_file(path):
    glpk.glp_term_out(glpk.GLP_OFF)
    problem = glpk.glp_create_prob()
    if ".lp" in path.name:
        assert glpk.glp_read_lp(problem, None, str(path)) == 0
    else:
        assert glpk.glp_read_mps(problem, glpk.GLP_MPS_FILE, None, str(path)) == 0
    return _solved(problem)


def translate(model, data):
    """The program that GLPK's MathProg translator builds from AMPL files, and its workspace."""
    glpk.glp_term_out(glpk.GLP_ON)  # pytest shows it if a file is refused
    workspace, problem = glpk.glp_mpl_alloc_wksp(), glpk.glp_create_prob()
    assert glpk.glp_mpl_read_model(workspace, str(model), 1) == 0
    assert glpk.glp_mpl_read_data(workspace, str(data)) == 0
    assert glpk.glp_mpl_generate(workspace, None) == 0
    glpk.glp_mpl_build_prob(workspace, problem)
    return problem, workspace


def mathprog(model, data):
    """The optimal objective, and each variable's value by its AMPL name."""
    problem, workspace = translate(model, data)
    objective = _solved(problem)
    columns = range(1, glpk.glp_get_num_cols(problem) + 1)
    assert glpk.glp_mpl_postsolve(workspace, problem, glpk.GLP_MIP) == 0
    glpk.glp_mpl_free_wksp(workspace)
    return objective, {
        glpk.glp_get_col_name(problem, j): glpk.glp_mip_col_val(problem, j) for j in columns
    }


def mathprog_squares(model, data, scratch):
    """Translate all but the square in the objective, put that back, and solve with CPLEX."""
    import cplex

    text, square = model.read_text(encoding="utf-8"), "residual[j]^2"
    assert text.count(square) == 1
    # Its linear twin makes GLPK compute each square's coefficient from the data.
    scratch.write_text(text.replace(square, "residual[j]"), encoding="utf-8")
    problem = translate(scratch, data)[0]
    glpk.glp_write_mps(problem, glpk.GLP_MPS_FILE, None, str(scratch.with_suffix(".mps")))
    solver = cplex.Cplex()
    for stream in ("log", "results", "warning"):
        getattr(solver, f"set_{stream}_stream")(None)
    solver.read(str(scratch.with_suffix(".mps")))
    costs = np.array(solver.objective.get_linear())
    squared = np.char.startswith(solver.variables.get_names(), "residual[")
    solver.objective.set_linear(list(enumerate((costs * ~squared).tolist())))
    solver.objective.set_quadratic((2 * costs * squared).tolist())
    solver.parameters.mip.tolerances.integrality.set(0)
    solver.parameters.mip.tolerances.mipgap.set(0)
    solver.parameters.mip.tolerances.absmipgap.set(0)
    solver.solve()
    return solver.solution.get_objective_value()
