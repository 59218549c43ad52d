"""Closed-loop battery and PV dispatch on unbalanced distribution feeders.

The names in `__all__` are the public interface; everything else may change between releases.
"""

from importlib import import_module
from typing import Any

# Imported on first use, so that `cosim --help` and input errors need no solver or engine.
_HOMES = {
    "DeviceState": "cosim.dispatch.custom",
    "State": "cosim.dispatch.custom",
    "InputError": "cosim.errors",
    "RunError": "cosim.errors",
    "Run": "cosim.results.folder",
    "Simulation": "cosim.workflows.simulation",
    "check": "cosim.workflows.check",
    "compare_relaxations": "cosim.workflows.relax",
    "dispatch_once": "cosim.workflows.dispatch",
    "export": "cosim.workflows.export",
    "figures": "cosim.workflows.report",
    "init": "cosim.workflows.init",
    "load_scenario": "cosim.scenario.load",
    "open_run": "cosim.results.folder",
    "relax": "cosim.workflows.relax",
    "report": "cosim.workflows.report",
    "run": "cosim.workflows.run",
    "scan": "cosim.workflows.scan",
    "sweep": "cosim.workflows.sweep",
    "validate": "cosim.workflows.validate",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("feeder-cosim")
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
