"""What pyproject.toml declares, against what the code imports and what CI installs."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PACKAGES = ("cosim", "federates")
FEATURES = ("gurobi", "gridlabd", "hil", "cluster")
NEVER_IMPORTED = {"tzdata"}  # zoneinfo reads it where the system has no time zones


def requirements(*extras):
    lines = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    found = map(Requirement, [*PROJECT["dependencies"], *lines])
    return {canonicalize_name(each.name): each.specifier for each in found}


def imported_distributions():
    modules = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
    homes = packages_distributions()
    outside = modules - sys.stdlib_module_names - set(PACKAGES)
    return {canonicalize_name(homes.get(module, [module])[0]) for module in outside}


def test_what_is_imported_is_declared_and_what_is_declared_is_used():
    assert imported_distributions() == requirements(*FEATURES).keys() - NEVER_IMPORTED


def test_ci_pins_each_dependency_within_its_declared_range():
    lines = (ROOT / ".ci/constraints.txt").read_text("utf-8").split()
    pins = {canonicalize_name(name): pin for name, pin in (line.split("==") for line in lines)}
    for name, allowed in requirements(*PROJECT["optional-dependencies"]).items():
        assert name == PROJECT["name"] or pins[name] in allowed, name
