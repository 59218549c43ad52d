"""A clear error where importing HELICS first has broken CasADi.

The Linux wheel of HELICS carries its own C++ runtime. If that is loaded before the system's, CasADi
can no longer turn numbers into text, so that its variables' names collide and its results can come
back empty. Nothing mends that in a running process.
"""

import sys

from cosim.errors import RunError

_METHODS_ON_CASADI = ("relaxed", "balanced")


def check_method(method: str) -> None:
    """Call this before a controller is built in the user's own process."""
    if method in _METHODS_ON_CASADI:
        check_casadi()


def check_casadi() -> None:
    if "helics" not in sys.modules:
        return
    import casadi

    if str(casadi.DM(12)) != "12":
        raise RunError(
            "CasADi, which the relaxations need, does not work in this program because helics was"
            " imported before it. Put `import casadi` above the first import of helics, and start"
            " Python again."
        )
