"""Numba kernels that work on eight horizon steps at once.

Steps share a sparsity pattern, so one pass over the pattern can serve eight of them with vector
instructions. LLVM does not vectorise loops this short by itself, hence the `Vector` type. Inside
a kernel, `x = lanes(array, block)` views one block of a packed array; `x[i]` is a `Vector`, with
the arithmetic of a float. Indices are not checked.
"""

import operator
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import DTypeLike, NDArray

from cosim.arrays import Complexes, Floats

WIDTH = 8
Vector = Any  # exists only in compiled code
Lanes = Any

_IMPORT = re.compile(r"^from (\w[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORTS_SIMD = re.compile(rb"^from cosim(\.simd import| import .*\bsimd\b)", re.MULTILINE)

# Without reference counting a kernel cannot allocate, and passing arrays around costs nothing.
_jit: Any = njit
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# For what only kernels call. Leaving out the wrapper for Python halves the time to compile.
routine: Callable[[Callable[..., Any]], Any] = _jit(no_cpython_wrapper=True, **_OPTIONS)


# For a routine with one caller and many arguments, which would be compiled again at each level.
inlined: Callable[[Callable[..., Any]], Any] = _jit(inline="always", **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function for Python to call, and keep the result on disk.

    Numba's cache follows only the function's own file. The digest in its name also makes it stale
    when a routine that it calls changes in another file.
    """
    sources = sorted(_kernel_sources(Path(function.__code__.co_filename)).values())
    function.__qualname__ += f"_{crc32(b''.join(sources)):08x}"
    compiled = _jit(nogil=True, **_OPTIONS)(function)
    compiled._cache = _KernelCache(function)
    return compiled


class _KernelCache(FunctionCache):
    """Loads a kernel without setting up Numba's compiler, which takes a tenth of a short run.

    Kernels do not allocate, so they need none of the run time that comes with the compiler.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


@cache
def _kernel_sources(first: Path) -> dict[Path, bytes]:
    """This file and the compiled code that it imports, directly or not."""
    root, found, waiting = Path(__file__).parents[1], {}, [first]
    while waiting:
        if (path := waiting.pop()) in found or not path.is_file():
            continue
        text = path.read_bytes()
        if path.name == "simd.py" or path == first or _IMPORTS_SIMD.search(text):
            found[path] = text
            for module, names in _IMPORT.findall(text.decode()):
                folder = root.joinpath(*module.split("."))
                waiting.append(folder.with_suffix(".py"))
                waiting += [folder / f"{name}.py" for name in re.findall(r"\w+", names)]
    return found


def empty(blocks: int, size: int) -> Floats:
    """A packed array of zeros, aligned so that no vector straddles two cache lines."""
    store = np.zeros((blocks * size + 1) * WIDTH)
    return np.ndarray((blocks, size, WIDTH), np.float64, store, _misalignment(store))


def plain(values: NDArray[Any], kind: DTypeLike = np.float64) -> NDArray[Any]:
    """As kernels take it. They would be compiled again for a strided or a read-only array."""
    values = np.ascontiguousarray(values, kind)
    return values if values.flags.writeable else values.copy()


def pack(values: Floats | Complexes) -> Floats:
    """(steps, n) to (blocks, n, WIDTH); spare lanes repeat the last step.

    A complex value takes two places, its real part first.
    """
    values = plain(values, complex).view(float) if values.dtype.kind == "c" else plain(values)
    packed = empty(-(-len(values) // WIDTH), values.shape[1])
    _pack(values, packed)
    return packed


def unpack(packed: Floats, steps: int) -> Floats:
    """The reverse of `pack`. Take `.view(complex)` of it for complex values."""
    values = np.empty((min(steps, len(packed) * WIDTH), packed.shape[1]))
    _unpack(plain(packed), values)
    return values


@routine
def pack_block(values: Floats, first: int, packed: Floats, block: int) -> None:
    """Fill the start of a block with the steps from `first` on."""
    last = len(values) - 1
    for index in range(values.shape[1]):
        for lane in range(WIDTH):
            packed[block, index, lane] = values[np.uint64(min(first + lane, last)), index]


@routine
def unpack_block(packed: Floats, block: int, values: Floats, first: int) -> None:
    """The reverse of `pack_block`."""
    last = len(values) - 1
    for index in range(values.shape[1]):
        for lane in range(WIDTH - 1, -1, -1):  # the last step overwrites the spare lanes
            values[np.uint64(min(first + lane, last)), index] = packed[block, index, lane]


@kernel
def _misalignment(store: Floats) -> np.int64:
    return -np.int64(store.ctypes.data) % (8 * WIDTH)


@kernel
def _pack(values: Floats, packed: Floats) -> None:
    for block in range(len(packed)):
        pack_block(values, block * WIDTH, packed, block)


@kernel
def _unpack(packed: Floats, values: Floats) -> None:
    for first in range(0, len(values), WIDTH):
        unpack_block(packed, first // WIDTH, values, first)


_intrinsic: Any = intrinsic
_VECTOR_IR = ir.VectorType(ir.DoubleType(), WIDTH)


class _VectorType(types.Type):
    pass


class _LanesType(types.Type):
    pass


_VECTOR, _LANES = _VectorType("Vector"), _LanesType("Lanes")
register_model(_VectorType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _VECTOR_IR))
register_model(_LanesType)(
    lambda dmm, kind: models.PrimitiveModel(dmm, kind, _VECTOR_IR.as_pointer())
)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    blank = ir.Constant(_VECTOR_IR, None)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return builder.shuffle_vector(first, blank, everywhere)


def _lanewise(emit: Callable[..., Any], result: Any, *kinds: Any) -> tuple[Any, Any]:
    """A signature and its code: `emit` gets every argument widened to a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind) for value, kind in pairs))

    return result(*kinds), generate


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        shape = ir.FunctionType(_VECTOR_IR, [_VECTOR_IR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def _pick(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), yes, no)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        result, *rest = (builder.extract_element(vector, ir.IntType(32)(i)) for i in range(WIDTH))
        for lane in rest:
            result = combine(builder, result, lane)
        return result

    return emit


def _unary(emit: Callable[..., Any], result: Any = _VECTOR) -> Any:
    return intrinsic(lambda _, a: _lanewise(emit, result, a))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(emit, _VECTOR, a, b))


splat = _unary(lambda _, a: a)
sqrt, exp, log, absolute = (_unary(_llvm(name)) for name in ("sqrt", "exp", "log", "fabs"))
maximum = _binary(lambda builder, a, b: _pick(builder, a, b, a, b))
minimum = _binary(lambda builder, a, b: _pick(builder, b, a, a, b))
total = _unary(_fold(lambda builder, a, b: builder.fadd(a, b)), types.float64)
largest = _unary(_fold(lambda builder, a, b: _pick(builder, a, b, a, b)), types.float64)


@_intrinsic
def if_greater(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return _lanewise(_pick, _VECTOR, a, b, yes, no)


@_intrinsic
def lanes(_: Any, array: Any, block: Any) -> Any:
    if array != types.float64[:, :, ::1]:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        index = context.cast(builder, arguments[1], block, types.intp)
        offset = builder.mul(index, builder.extract_value(view.shape, 1))
        return builder.gep(builder.bitcast(view.data, _VECTOR_IR.as_pointer()), [offset])

    return _LANES(array, block), generate


def _define(symbol: Any, accepts: Callable[..., Any], generate: Callable[..., Any]) -> None:
    """Give an operator a meaning for the types that `accepts` returns a result type for."""

    @infer_global(symbol)
    class Rule(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in kinds]
            result = accepts(*kinds)
            return result(*kinds) if result else None

    shapes: dict[Any, list[Any]] = {
        operator.getitem: [(_LanesType, types.Integer)],
        operator.setitem: [(_LanesType, types.Integer, types.Any)],
        operator.neg: [(_VectorType,)],
    }
    pairs: list[Any] = [
        (_VectorType, _VectorType),
        (_VectorType, types.Number),
        (types.Number, _VectorType),
    ]
    for shape in shapes.get(symbol, pairs):
        lower_builtin(symbol, *shape)(generate)


def _arithmetic(instruction: str, *symbols: Any) -> None:
    def emit(builder: Any, *values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=("contract",))

    for symbol in symbols:
        generate = _lanewise(emit, _VECTOR)[1]
        _define(symbol, lambda *kinds: _VECTOR if _VECTOR in kinds else None, generate)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(arguments[0], [index])


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _widen(context, builder, arguments[2], signature.args[2])
    builder.store(value, _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)
_arithmetic("fneg", operator.neg)
_define(operator.getitem, lambda view, *_: _VECTOR if view == _LANES else None, _load)
_define(operator.setitem, lambda view, *_: types.none if view == _LANES else None, _store)
