"""One private OpenDSS engine, and typed access to its elements."""

import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from dss import DSS, DSSException, SetterFlags
from dss_python_backend import ffi
from dss_python_backend.events import EventCallbackManager

from cosim.arrays import Complexes, Floats, Ints

# These switches are shared by every OpenDSS engine in the process, the caller's included.
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_PERMISSIONS_LOCK = threading.RLock()
_TOO_MANY_CONTROL_ITERATIONS = 485
# The garbage collector runs on any thread at any moment, which is no place to call the engine.
# It only lists a context here, and the next new session frees it.
_abandoned: list[Any] = []


@contextmanager
def confined() -> Iterator[None]:
    """Keep OpenDSS from changing directory, opening windows and starting programs."""
    with _PERMISSIONS_LOCK:
        granted = [name for name in _PERMISSIONS if getattr(DSS, name)]
        for name in granted:
            setattr(DSS, name, False)
        try:
            yield
        finally:
            for name in granted:
                setattr(DSS, name, True)


class Session:
    """An OpenDSS context. `close` frees its circuit at once."""

    def __init__(self) -> None:
        with confined():
            _free_abandoned()
            self.dss = DSS.NewContext()
        weakref.finalize(self, _abandoned.append, self.dss)
        self.is_open = True
        self.dss._api_util.unregister_callbacks()  # they serve objects that are never made here
        self.circuit = self.dss.ActiveCircuit
        self.solution = self.circuit.Solution
        self.lib = self.dss._api_util.lib
        self._context = self.dss._api_util.ctx
        self._classes = {name.lower(): place + 1 for place, name in enumerate(self.dss.Classes)}
        self._properties: dict[str, dict[str, int]] = {}

    def run(self, command: str) -> None:
        self.dss.Text.Command = command

    def solve(self, command: str | None = None) -> bool:
        """Solve a snapshot. False when the controls were still moving at the end."""
        try:
            if command:
                self.run(command)
            else:
                self.solution.Solve()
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
            count = self.lib.Obj_GetCount(self._context, self._classes[kind])
            handles = self.lib.Obj_GetListPointer(self._context, self._classes[kind])
            found += [Element(self, kind, handles[index]) for index in range(count)]
        return found if disabled else [element for element in found if element.enabled]

    def find(self, name: str) -> "Element | None":
        """The element with this full name, such as "line.l1"."""
        kind, _, own = name.lower().partition(".")
        if kind not in self._classes:
            return None
        handle = self.lib.Obj_GetHandleByName(self._context, self._classes[kind], own.encode())
        return Element(self, kind, handle) if handle else None

    def property_index(self, element: "Element", name: str) -> int:
        if element.kind not in self._properties:
            self.lib.Obj_Activate(element.handle, True)
            names = self.circuit.ActiveDSSElement.AllPropertyNames
            self._properties[element.kind] = {n.lower(): i + 1 for i, n in enumerate(names)}
        return self._properties[element.kind][name]

    def close(self) -> None:
        self.is_open = False
        self.lib.DSS_ClearAll()


def _free_abandoned() -> None:
    while _abandoned:
        helper = _abandoned.pop()._api_util
        helper.lib.DSS_ClearAll()
        helper.unregister_callbacks = lambda: None  # its destructor would register it again
        # The package's own registries would keep the context alive for ever.
        for registry in (
            DSS._ctx_to_dss,
            helper._ctx_to_util,
            EventCallbackManager._ctx_to_manager,
        ):
            registry.pop(helper.ctx, None)
        ffi.release(helper.ctx)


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
        return self.session.lib.Obj_GetFloat64(self.handle, self.session.property_index(self, name))

    def integer(self, name: str) -> int:
        return self.session.lib.Obj_GetInt32(self.handle, self.session.property_index(self, name))

    def numbers(self, name: str) -> Floats:
        index = self.session.property_index(self, name)
        return self.session.dss._api_util.get_float64_array(
            self.session.lib.Obj_GetFloat64Array, self.handle, index
        )

    def text(self, name: str) -> str:
        lib = self.session.lib
        raw = lib.Obj_GetAsString(self.handle, self.session.property_index(self, name))
        if not raw:
            return ""
        text = ffi.string(raw).decode(errors="replace")
        lib.DSS_Dispose_String(raw)
        return text.lower()

    def edit(self, **values: object) -> None:
        """Set properties without a command line, so that no name is ever parsed."""
        lib = self.session.lib
        indices = [self.session.property_index(self, name) for name in values]
        lib.Obj_BeginEdit(self.handle)
        for index, value in zip(indices, values.values(), strict=True):
            lib.Obj_SetAsString(self.handle, index, str(value).encode(), 0)
        lib.Obj_EndEdit(self.handle, len(values))
        self.session.dss._check_for_error()

    def select_winding(self, number: int) -> None:
        """Choose the winding that properties refer to. Unlike `edit`, this costs no new matrix."""
        self.session.lib.Obj_SetInt32(
            self.handle, self.session.property_index(self, "wdg"), number, 0
        )

    def active(self) -> Any:
        """This element in the classic interface, until another is made active."""
        self.session.lib.Obj_Circuit_Set_ActiveCktElement(self.handle)
        return self.session.circuit.ActiveCktElement

    def references(self) -> Ints:
        """(terminals, conductors) the engine's node numbers; 0 is ground."""
        active = self.active()
        return active.NodeRef.reshape(active.NumTerminals, -1)

    def siemens(self) -> Complexes:
        """The primitive admittance."""
        flat = self.active().Yprim.ravel(order="F").view(complex)
        return flat.reshape(round(len(flat) ** 0.5), -1).T

    def kva(self) -> Complexes:
        """The power flowing into each conductor."""
        return self.active().Powers.ravel(order="F").view(complex)


class LoadBatch:
    """Sets the power of many loads in one call, without a new factorisation."""

    def __init__(self, session: Session, loads: Sequence[Element]) -> None:
        self._lib = session.lib
        self._handles = ffi.new("void*[]", [load.handle for load in loads])

    def set(self, kw: Floats, kvar: Floats) -> None:
        if not len(self._handles):
            return
        for name, values in ((b"kW", kw), (b"kvar", kvar)):
            buffer = ffi.from_buffer("double[]", np.ascontiguousarray(values, float))
            self._lib.Batch_SetFloat64ArrayS(
                self._handles, len(self._handles), name, buffer, SetterFlags.AvoidFullRecalc
            )
