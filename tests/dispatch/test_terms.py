"""A term that is added to the model is honoured by every method, or refused."""

import ast
import re
from dataclasses import replace

import numpy as np
import pytest

from cosim.devices import KINDS
from cosim.dispatch.balanced import Balanced
from cosim.dispatch.gap import Certifier
from cosim.dispatch.model.terms import Term, UnsupportedTerm
from cosim.dispatch.reduced.method import Reduced
from cosim.dispatch.relaxed.method import Relaxed
from tests.dispatch.horizons import horizon_for, problem_of
from tests.dispatch.stiff import LOAD_KW, Program, loop_of
from tests.support import ROOT

METHODS = {"reduced": Reduced, "relaxed": Relaxed, "balanced": lambda h: Balanced(h, "socp")}
LOAD = np.array([1.0, 1.6, 0.5, 1.2, 1.4, 0.8])
LATER = np.arange(6) >= 3


def horizon_with(terms, folder):
    spec = {
        "time": {"step": "1h", "duration": "6h"},
        "profiles": {"load": list(LOAD), "price": 0},
        "battery": [{"name": "b", "bus": "site", "kva": 30, "kwh": 40}],
        "controller": {"method": "none", "horizon": "1h"},
    }
    case = loop_of(spec, folder).case

    def objective(horizon):  # the first bound in a process rehearses on one row
        rows = slice(len(horizon.hours))
        return tuple(replace(t, weight=t.weight[rows], target=t.target[rows]) for t in terms)

    problem = replace(problem_of(case.feeder, case.fleet, case.limits), objective=objective)
    return horizon_for(problem, [1] * 6, case.profiles.window(0, 6), hold=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("peaks", [[(1, LATER)], [(1, ~LATER), (3, LATER)]], ids=["later", "two"])
def test_peaks_count_at_the_steps_that_they_weigh(method, peaks, tmp_path):
    terms = tuple(Term("head_p_kw", "peak", 1.0 * size * rows[:, None]) for size, rows in peaks)
    horizon = horizon_with(terms, tmp_path)
    program = Program(1, LOAD_KW * LOAD)
    program.battery(30, 40)
    best = program.least_cost(0, 0, peaks)
    plan = METHODS[method](horizon).plan(horizon)
    assert plan.objective == pytest.approx(best, rel=1e-4)
    if method == "reduced":
        assert (
            0.99 * best
            < Certifier(horizon, guided=False).lower_bound(horizon, plan)[0]
            < 1.0001 * best
        )


@pytest.mark.parametrize(
    ("quantity", "shape", "weight"),
    [
        ("losses_kw", "peak", np.ones((6, 1))),
        ("net_kw", "quadratic", np.ones((6, 1))),
        ("head_p_kw", "cubic", np.ones((6, 1))),
        ("head_p_kw", "quadratic", -np.ones((6, 1))),
        ("head_p_kw", "linear", np.ones(6)),
        ("voltage_squared", "quadratic", np.ones((6, 2))),
    ],
)
def test_a_term_that_would_be_mistranslated_is_refused(quantity, shape, weight):
    with pytest.raises(UnsupportedTerm, match=quantity):
        Term(quantity, shape, weight)


def words_in_code(path):
    """Of every name and string, but not of docstrings or comments."""
    tree = ast.parse(path.read_text("utf-8"))
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in set(ast.walk(tree)) - docstrings:
        for _, value in ast.iter_fields(node):
            yield from re.findall("[a-z]+", value.lower()) if isinstance(value, str) else ()


def test_no_method_and_no_part_of_the_bound_names_a_kind_of_device():
    patterns = ("reduced/**/*.py", "relaxed/**/*.py", "bound/**/*.py", "balanced*.py")
    files = [path for each in patterns for path in (ROOT / "cosim/dispatch").glob(each)]
    kinds = {"batteries", *KINDS, *(f"{kind}s" for kind in KINDS)}
    assert len(files) > 20 and kinds & set(words_in_code(ROOT / "cosim/dispatch/local.py"))
    assert [
        (path.name, *found) for path in files if (found := kinds & set(words_in_code(path)))
    ] == []
