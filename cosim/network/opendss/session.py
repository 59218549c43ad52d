"""One private OpenDSS engine, and typed access to its elements."""

import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
import opendssdirect
from opendssdirect import DSSException
from opendssdirect.enums import SetterFlags
from opendssdirect.OpenDSSDirect import OpenDSSDirect

from cosim.arrays import Complexes, Floats, Ints

__all__ = ["Batch", "DSSException", "Element", "Session", "confined", "reason"]

ffi = opendssdirect.dss.dss_ffi

# These switches are shared by every OpenDSS engine in the process, the caller's included.
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_PERMISSIONS_LOCK = threading.RLock()
_TOO_MANY_CONTROL_ITERATIONS = 485
# The library never frees a context, so they are used again. The garbage collector runs on any
# thread at any moment, which is no place to call the engine: it only lists a context as abandoned,
# and the next new session clears it.
_abandoned: list[OpenDSSDirect] = []
_cleared: list[OpenDSSDirect] = []
# The options that outlive `ClearAll`, at their defaults.
_RESET = "clearall\nnew circuit.reset\nset defaultbasefrequency=60 earthmodel=deri\nclearall"


@contextmanager
def confined() -> Iterator[None]:
    """Keep OpenDSS from changing directory, opening windows and starting programs."""
    with _PERMISSIONS_LOCK:
        switches = [getattr(opendssdirect.Basic, name) for name in _PERMISSIONS]
        granted = [switch for switch in switches if switch()]
        for switch in granted:
            switch(False)
        try:
            yield
        finally:
            for switch in granted:
                switch(True)


def reason(error: DSSException) -> str:
    """The engine's message, on one line."""
    return " ".join(error.args[1].split())


@cache
def _with_arrays() -> OpenDSSDirect:
    """Its new contexts give NumPy arrays instead of lists."""
    return OpenDSSDirect(prefer_lists=False)


class Session:
    """An OpenDSS context. `close` frees its circuit at once."""

    def __init__(self) -> None:
        with confined():
            while _abandoned:
                _abandoned[0].Commands(_RESET)
                _cleared.append(_abandoned.pop(0))
            self.dss = _cleared.pop() if _cleared else _with_arrays().NewContext()
        weakref.finalize(self, _abandoned.append, self.dss)
        self.is_open = True
        self.borrowed: list[Floats] = []  # arrays that the engine reads in place
        self.circuit, self.solution = self.dss.Circuit, self.dss.Solution
        self.lib = self.dss.dss_lib
        self._classes = {name.lower() for name in self.dss.Basic.Classes()}
        self._properties: dict[str, dict[str, int]] = {}

    def run(self, command: str) -> None:
        self.dss.Text.Command(command)

    def solve(self, how: Callable[[], object] | None = None) -> bool:
        """Solve, by default in the present mode. False when the controls were still moving."""
        try:
            (how or self.solution.Solve)()
        except DSSException as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise
            self.run("get mode")  # any text command lifts the engine's abort flag
            return False
        return True

    def elements(self, *kinds: str, disabled: bool = False) -> list["Element"]:
        """The enabled elements of these classes, or all of them."""
        found = []
        for kind in kinds:
            handles, count = ffi.new("void***"), ffi.new("int32_t[4]")
            self.lib.Batch_CreateByClassS(handles, count, kind.encode())
            found += [Element(self, kind, handles[0][index]) for index in range(count[0])]
            self.lib.Batch_Dispose(handles[0])
        return found if disabled else [element for element in found if element.enabled]

    def find(self, name: str) -> "Element | None":
        """The element with this full name, such as "line.l1"."""
        kind, _, own = name.lower().partition(".")
        if kind not in self._classes or not own:
            return None
        self.dss.Basic.SetActiveClass(kind)
        self.dss.ActiveClass.Name(own)
        # For a name that it does not have, the engine keeps the element that was active.
        handle = self.lib.ActiveClass_Get_Pointer()
        element = Element(self, kind, handle) if handle else None
        return element if element and element.name == f"{kind}.{own}" else None

    def properties(self, element: "Element") -> dict[str, int]:
        """The engine's number for each property of the element's class."""
        if element.kind not in self._properties:
            self.lib.Obj_Activate(element.handle, True)
            names = self.dss.Element.AllPropertyNames()
            self._properties[element.kind] = {n.lower(): i + 1 for i, n in enumerate(names)}
        return self._properties[element.kind]

    def floats(self, function: Callable[..., None], *arguments: object) -> Floats:
        """The array that one of the library's functions fills."""
        values, count = ffi.new("double**"), ffi.new("int32_t[4]")
        function(values, count, *arguments)
        found = np.frombuffer(ffi.buffer(values[0], 8 * count[0])).copy() if count[0] else ()
        self.lib.DSS_Dispose_PDouble(values)
        return np.asarray(found, float)

    def raise_errors(self) -> None:
        """The library's own functions only note an error."""
        if number := self.lib.Error_Get_Number():
            text = ffi.string(self.lib.Error_Get_Description()).decode(errors="replace")
            raise DSSException(number, text)

    def close(self) -> None:
        self.is_open = False
        self.dss.Basic.ClearAll()


class Element:
    """An OpenDSS object. Properties go by their lower-case names."""

    def __init__(self, session: Session, kind: str, handle: Any) -> None:
        self.session, self.kind, self.handle = session, kind, handle

    @cached_property
    def name(self) -> str:
        own = ffi.string(self.session.lib.Obj_GetName(self.handle)).decode(errors="replace")
        return f"{self.kind}.{own.lower()}"

    @property
    def enabled(self) -> bool:
        return bool(self.integer("enabled"))

    def number(self, name: str) -> float:
        return self.session.lib.Obj_GetFloat64(self.handle, self._index(name))

    def integer(self, name: str) -> int:
        return self.session.lib.Obj_GetInt32(self.handle, self._index(name))

    def numbers(self, name: str) -> Floats:
        session = self.session
        return session.floats(session.lib.Obj_GetFloat64Array, self.handle, self._index(name))

    def text(self, name: str) -> str:
        lib = self.session.lib
        raw = lib.Obj_GetAsString(self.handle, self._index(name))
        if not raw:
            return ""
        text = ffi.string(raw).decode(errors="replace")
        lib.DSS_Dispose_String(raw)
        return text.lower()

    def written(self) -> list[str]:
        """The properties that have been set, the latest last."""
        order, index = self.session.lib.Obj_GetPropSeqPtr(self.handle), self._index
        names = [name for name, at in self.session.properties(self).items() if order[at]]
        return sorted(names, key=lambda name: order[index(name)])

    def edit(self, **values: object) -> None:
        """Set properties without a command line, so that no name is ever parsed."""
        lib = self.session.lib
        indices = [self._index(name) for name in values]
        lib.Obj_BeginEdit(self.handle)
        for index, value in zip(indices, values.values(), strict=True):
            lib.Obj_SetAsString(self.handle, index, str(value).encode(), 0)
        lib.Obj_EndEdit(self.handle, len(values))
        self.session.raise_errors()

    def select_winding(self, number: int) -> None:
        """Choose the winding that properties refer to. Unlike `edit`, this costs no new matrix."""
        self.session.lib.Obj_SetInt32(self.handle, self._index("wdg"), number, 0)

    def active(self) -> Any:
        """This element as the library's `CktElement`, until another is made active or found."""
        self.session.lib.Obj_Circuit_Set_ActiveCktElement(self.handle)
        return self.session.dss.CktElement

    def references(self) -> Ints:
        """(terminals, conductors) the engine's node numbers; 0 is ground."""
        active = self.active()
        return active.NodeRef().reshape(active.NumTerminals(), -1)

    def siemens(self) -> Complexes:
        """The primitive admittance."""
        flat = self.active().YPrim().ravel(order="F").view(complex)
        return flat.reshape(round(len(flat) ** 0.5), -1).T

    def kva(self) -> Complexes:
        """The power flowing into each conductor."""
        return self.active().Powers().ravel(order="F").view(complex)

    def _index(self, name: str) -> int:
        return self.session.properties(self)[name]


class Batch:
    """Many elements, read or set in one call and without a new factorisation."""

    def __init__(self, session: Session, elements: Sequence[Element]) -> None:
        self._session, self.elements = session, elements
        self._handles = ffi.new("void*[]", [element.handle for element in elements])

    def numbers(self, name: str) -> Floats:
        if not self.elements:
            return np.zeros(0)
        read = self._session.lib.Batch_GetFloat64S
        return self._session.floats(read, self._handles, len(self.elements), name.encode())

    def kva(self) -> Complexes:
        """The power flowing into each element, of one terminal each."""
        if not self.elements:
            return np.zeros(0, complex)
        read = self._session.lib.Alt_CEBatch_Get_TotalPowers
        return self._session.floats(read, self._handles, len(self.elements)).view(complex)

    def set(self, **values: Floats) -> None:
        for name, numbers in values.items() if self.elements else ():
            buffer = ffi.from_buffer("double[]", np.ascontiguousarray(numbers, float))
            self._session.lib.Batch_SetFloat64ArrayS(
                self._handles, len(numbers), name.encode(), buffer, SetterFlags.AvoidFullRecalc
            )
