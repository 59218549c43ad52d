"""One GridLAB-D simulation that is stepped from outside.

A step of GridLAB-D finishes a flow that it knows to be unsettled, then makes a single pass at its
next event, however far off that is, and reports the time that was asked for. So a player puts
events (ticks) at the times we stop at, and a flow is read two ticks after its inputs were set:
the first notices them, and the second converges.
"""

import shutil
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.arrays import Complexes
from cosim.network.gridlabd.process import Worker
from cosim.network.gridlabd.staged import Staged

Assignment = tuple[str, str, str]  # object, property, value
Property = tuple[str, str]

PHASES = "ABC"
TICKER = "cosim_ticker"

_SETTINGS = """\
#set double_format=%+.17lg
#set complex_format=%+.17lg%+.17lg%c
#set complex_output_format=RECT
#set warn=0
#set show_progress=0
#set suppress_repeat_messages=0
#set minimum_timestep=1
#set maximum_synctime=0
#set checkpoint_type=NONE
module powerflow;
module tape;
#define cosim_own_solver=${{powerflow::solver_method}}
{solver}#set powerflow::line_limits=false
#set powerflow::NR_iteration_limit=20
clock {{
  {start}
  stoptime '2199-01-01 00:00:00';
}}
class cosim_ticker {{
  double tick;
}}
object cosim_ticker {{
  name {ticker};
  object player {{
    property tick;
    file cosim_ticks.csv;
    loop 2000000000;
  }};
}}
"""
# Despite its name, the first stops the rebalancing of the tree of names, which takes quadratic
# time. The second lets names start with a digit, as converters write them.
_PREAMBLE = "#set object_tree_balance=TRUE\n#set relax_naming_rules=1\n"
_SOLVER = """\
#set powerflow::solver_method={}
#set iteration_limit={}
#set powerflow::default_maximum_voltage_error={}
"""
# A pass of NR is a whole solution, and Newton's error is far below its last correction.
_SOLVERS = {"FBS": _SOLVER.format("FBS", 1000, 1e-10), "NR": _SOLVER.format("NR", 100, 1e-6)}
_OWN_SOLVER = f"#if cosim_own_solver==NR\n{_SOLVERS['NR']}#else\n{_SOLVERS['FBS']}#endif\n"


class Session:
    """Loads `staged` and the `added` GLM text. The clock stops only near multiples of `period`.

    With no `solver`, the model's own serves.
    """

    def __init__(
        self,
        staged: Staged,
        solver: str | None,
        timeout: float,
        *,
        added: str = "",
        start: datetime | None = None,
        period: int = 1,
    ) -> None:
        self.worker = worker = Worker(timeout)
        self.close = worker.close
        self.now = 0  # seconds since the start
        self._period = period
        self._ticks = sorted({offset % period for offset in range(-2, 5)})
        worker.aliases = {name: str(path) for name, path in staged.origins.items()}
        for name, text in staged.texts.items():
            (worker.folder / name).write_text(text, encoding="utf-8")
        for name, path in staged.data.items():
            shutil.copyfile(path, worker.folder / name)
        settings = _SETTINGS.format(
            solver=_SOLVERS[solver] if solver else _OWN_SOLVER,
            ticker=TICKER,
            start=f"starttime '{start:%Y-%m-%d %H:%M:%S}';" if start else "",
        )
        # Houses draw random numbers; every reading and run of a model must get the same ones.
        seed = "" if staged.seeded else "#set randomseed=1\n"
        modules = "".join(f"module {name};\n" for name in staged.modules.supplied)
        wrapper = f'{_PREAMBLE}{seed}{modules}#include "{Staged.MASTER}"\n{settings}{added}'
        (worker.folder / "cosim.glm").write_text(wrapper, encoding="utf-8")
        self.undefined = worker.load("cosim.glm")
        self.start: str = worker.call(["variable", "clock"])
        self.own_solver: str = worker.call(["variable", "cosim_own_solver"])
        self.solver: str = worker.call(["variable", "powerflow::solver_method"])
        gaps = [f"+{b - a}s,0" for a, b in pairwise([*self._ticks, period])]
        (worker.folder / "cosim_ticks.csv").write_text("\n".join([f"{self.start},0", *gaps, ""]))

    def watch(self, properties: Sequence[Property]) -> None:
        """Choose what `solve` returns."""
        self.worker.call(["watch", properties])

    def solve(self, assignments: Sequence[Assignment], at: int = 0, until: int = 0) -> list[str]:
        """Set these at the time `at` (or now, if that has passed), hold them, and read the flow."""
        arrive = self._hop(at) if at > self.now else []
        hold = [*self._hop(self.now + 1), *self._hop(max(until, self.now + 1))]
        return self.worker.call(*arrive, ["set", assignments], *hold, ["watched"])

    def _hop(self, time: int) -> list[Any]:
        """The call that moves the clock to the first tick from `time` on."""
        cycle, offset = divmod(time, self._period)
        tick = next((tick for tick in self._ticks if tick >= offset), self._period)
        before, self.now = self.now, cycle * self._period + tick
        return [["step", self.now - before]]


def number(value: str | float) -> complex:
    """A value as GridLAB-D gives it: "+1.5-2j VA"."""
    if not isinstance(value, str):
        return complex(value)
    return complex(value.partition(" ")[0].replace("i", "j").replace("jnf", "inf"))


def numbers(values: Sequence[str]) -> Complexes:
    return np.array([number(value) for value in values], complex)


def written(value: complex) -> str:
    """A value as GridLAB-D reads it, with every digit."""
    return f"{value.real:+.17g}{value.imag:+.17g}j"
