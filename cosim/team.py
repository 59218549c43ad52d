"""Two threads in one kernel, each on its own blocks of steps.

Both run the same code, and `meet` wherever one needs what the other has written. A sum is taken
over the blocks in their order, so a result is the same to the last bit with one thread or two.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from cosim.arrays import Floats, Ints
from cosim.simd import routine

_SLOTS = 5  # values that a block can post for one meeting
_SPINS = 5000  # tries before a thread sleeps: waking it takes longer than most waits

_Result = TypeVar("_Result")
_intrinsic: Any = intrinsic
_config: Any = config


class Team(NamedTuple):
    """One thread's view. Meetings use two sets of locks and posts in turn, as one may be ahead."""

    member: int
    first: int  # its blocks
    stop: int
    locks: Ints  # (2, members), or none for a thread alone
    posts: Floats  # (2, slots, blocks)
    meetings: Ints  # (1,) that it has been to


def most_threads(blocks: int) -> int:
    return int(min(2, blocks, _config.NUMBA_NUM_THREADS))


def together(work: Callable[[Team], _Result], blocks: int, threads: int) -> _Result:
    """What `work` returns in this thread. It must be a compiled kernel's call and no more."""
    posts = np.zeros((2, _SLOTS, blocks))
    if threads == 1:
        return work(Team(0, 0, blocks, np.zeros((2, 0), np.int64), posts, np.zeros(1, np.int64)))
    locks, middle = np.array([[_held_lock(), _held_lock()] for _ in range(2)]), blocks // 2
    results: list[_Result] = []

    def take_part(member: int, first: int, stop: int) -> None:
        results.append(work(Team(member, first, stop, locks, posts, np.zeros(1, np.int64))))

    # Neither runs in the calling thread, where an interrupt would leave the other waiting.
    members = [
        threading.Thread(target=take_part, args=share, daemon=True)
        for share in ((0, 0, middle), (1, middle, blocks))
    ]
    for member in members:
        member.start()
    for member in members:
        member.join()
    for lock in locks.ravel().tolist():
        _free_lock(lock)
    return results[0]


def _from_python(name: str, *kinds: Any) -> Any:
    return ctypes.PYFUNCTYPE(*kinds)((name, ctypes.pythonapi))


# CPython's own locks work on every platform, and without the interpreter's lock.
_new_lock = _from_python("PyThread_allocate_lock", ctypes.c_void_p)
_take_lock = _from_python("PyThread_acquire_lock", ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
_free_lock = _from_python("PyThread_free_lock", None, ctypes.c_void_p)


def _held_lock() -> int:
    lock: int = _new_lock()
    _take_lock(lock, 1)
    return lock


def _call(builder: Any, name: str, result: Any, lock: Any, *more: Any) -> Any:
    arguments = [builder.inttoptr(lock, cgutils.voidptr_t), *more]
    shape = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


@_intrinsic
def _acquire(_: Any, lock: Any, wait: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "PyThread_acquire_lock", ir.IntType(32), *arguments)

    return types.int32(types.int64, types.int32), generate


@_intrinsic
def _release(_: Any, lock: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _call(builder, "PyThread_release_lock", ir.VoidType(), *arguments)
        return context.get_dummy_value()

    return types.none(types.int64), generate


@routine
def meet(team: Team) -> None:
    """Wait until the other thread has come as far."""
    turn = team.meetings[0] % 2
    team.meetings[0] += 1
    if team.locks.shape[1]:
        _release(team.locks[turn, 1 - team.member])
        tries = 0
        while not _acquire(team.locks[turn, team.member], tries >= _SPINS):
            tries += 1


@routine
def post(team: Team, slot: int, block: int, value: float) -> None:
    """A block's part of what `summed` or `greatest` gives after the next meeting."""
    team.posts[team.meetings[0] % 2, slot, block] = value


@routine
def summed(team: Team, slot: int) -> float:
    value = 0.0
    for part in team.posts[1 - team.meetings[0] % 2, slot]:
        value += part
    return value


@routine
def greatest(team: Team, slot: int) -> float:
    """Of parts that are not negative."""
    value = 0.0
    for part in team.posts[1 - team.meetings[0] % 2, slot]:
        value = max(value, part)
    return value
