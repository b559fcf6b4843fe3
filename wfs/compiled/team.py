"""Persistent worker threads that take their share of a kernel's loop, without Python and without the GIL.

Each member starts with its own range of the items, and so finds their data in its cache at the next frame. Whoever
runs out takes from the others, so a worker that is asleep or has lost its core delays nothing that it has not begun.
Results never depend on who did an item.
"""

import ctypes
import os
import platform
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..arrays import Ints
from .compiling import bind, helper, kernel, primitive
from .simd import aligned

MOST_THREADS = 64
_WATCHING_S = 2e-3
"""How long an idle worker spins before it sleeps. At 500 Hz and more it then never has to be woken."""
_LOOKS_BEFORE_GIVING_WAY = 1024
"""Some tens of microseconds: longer than the gaps within a frame."""
_APART = 16
"""Words between values that different cores write."""
_TAKEN, _FUNCTION, _ARGUMENTS, _DONE, _RANGES = 0, _APART, _APART + 1, 2 * _APART, 3 * _APART
"""Places on the board. A range is one word: its next item, its end, and the number of members."""
_BITS = 24
_MASK = (1 << _BITS) - 1
_WORD = ir.IntType(64)
_JOB = ir.FunctionType(ir.VoidType(), [_WORD] * 3)


class Team(NamedTuple):
    """The calling thread, which is member zero, and the first of the process's workers."""

    board: Ints
    members: int


def _word(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@primitive
def _read(typing: Any, board: Any, at: Any) -> Any:
    def lower(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_word(context, builder, *call), "acquire", 8)

    return types.int64(board, types.intp), lower


@primitive
def _write(typing: Any, board: Any, at: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[2], _word(context, builder, signature, values), "release", 8)

    return types.void(board, types.intp, types.int64), lower


@primitive
def _replaced(typing: Any, board: Any, at: Any, old: Any, new: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        outcome = builder.cmpxchg(_word(context, builder, signature, values), *values[2:], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(board, types.intp, types.int64, types.int64), lower


@primitive
def _pause(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])

    return types.void(), lower


@primitive
def _do(typing: Any, function: Any, arguments: Any, item: Any, member: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], _JOB.as_pointer()), values[1:])

    return types.void(*[types.int64] * 4), lower


def job(function: Callable[..., None]) -> Any:
    """For `function(item, member, *arguments)`. In a kernel, `function(arguments)` then gives what `share` takes."""
    compiled: Any = helper(function)

    def typer(typing: Any, arguments: Any) -> Any:
        kinds = (types.int64, types.int64, *arguments)
        compiled.compile(kinds)
        result = compiled.overloads[kinds]

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            entry = ir.Function(builder.module, _JOB, builder.module.get_unique_name("job"))
            entry.linkage = "internal"
            inside = ir.IRBuilder(entry.append_basic_block())
            address, item, member = entry.args
            unpacked = cgutils.unpack_tuple(inside, inside.load(inside.inttoptr(address, values[0].type.as_pointer())))
            context.call_internal_no_propagate(inside, result.fndesc, result.signature, (item, member, *unpacked))
            inside.ret_void()
            addresses = (builder.ptrtoint(one, _WORD) for one in (entry, cgutils.alloca_once_value(builder, values[0])))
            return context.make_tuple(builder, signature.return_type, list(addresses))

        return typeof((0, 0))(arguments), lower

    return intrinsic(typer)


@helper
def _work(board: Ints, member: int, members: int) -> None:
    """A job lasts as long as one of its items is claimed, so only after a claim may it be read."""
    done = 0
    for turn in range(members):
        at = _RANGES + (member + turn) % members * _APART
        while True:
            left = _read(board, at)
            first, end = left & _MASK, left >> _BITS & _MASK
            if first == end or member >= left >> 2 * _BITS:
                break
            if _replaced(board, at, left, left - (1 << _BITS) if turn else left + 1):
                _do(_read(board, _FUNCTION), _read(board, _ARGUMENTS), end - 1 if turn else first, member)
                done += 1
    while done:
        before = _read(board, _DONE)
        done = 0 if _replaced(board, _DONE, before, before + done) else done


@helper
def share(team: Team, count: int, work: tuple[int, int]) -> None:
    """Do a job's items from 0 to `count`, and return when all are done. Alone, if another thread has the workers."""
    board, members = team.board, min(team.members, count)
    if members < 2 or not _replaced(board, _TAKEN, 0, 1):
        for item in range(count):
            _do(work[0], work[1], item, 0)
        return
    _write(board, _FUNCTION, work[0])
    _write(board, _ARGUMENTS, work[1])
    _write(board, _DONE, 0)
    for member in range(members - 1, -1, -1):
        first, end = count * member // members, count * (member + 1) // members
        _write(board, _RANGES + member * _APART, first | end << _BITS | members << 2 * _BITS)
    _work(board, 0, members)
    while _read(board, _DONE) < count:
        _pause()
    _write(board, _TAKEN, 0)


@kernel
def _watch(board: Ints, member: int, patience: int, give_way: int) -> None:
    """Work, until there was nothing to do for `patience` looks.

    `give_way` is the system's function for that. A core is better lost while idle than in the middle of an item.
    """
    idle, seen = 0, 0
    while idle < patience:
        left = _read(board, _RANGES + member * _APART)
        if left != seen or left & _MASK != left >> _BITS & _MASK:
            _work(board, member, left >> 2 * _BITS)
            idle, seen = 0, _read(board, _RANGES + member * _APART)
        idle += 1
        if idle % _LOOKS_BEFORE_GIVING_WAY == 0:
            _do(give_way, 0, 0, 0)
        _pause()


def usable_cores() -> int:
    """Those that the calling thread's affinity allows."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spare_cores() -> int:
    """Those that may be used unasked. OMP_NUM_THREADS limits them, as it does for NumPy."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(usable_cores(), int(limit)) if limit.isdigit() and int(limit) else usable_cores()


def _yield_address() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Workers:
    """All teams of a process draw on the same threads, which start when a team first needs them."""

    def __init__(self) -> None:
        self.board = aligned(_RANGES + MOST_THREADS * _APART, np.int64)
        self._forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self.board[:], self._hiring = 0, threading.Lock()
        self._alarms: list[threading.Lock] = []
        self._asleep: list[bool] = []

    def wake(self, members: int) -> None:
        if len(self._asleep) < members - 1:
            self._hire(members)
        for worker in range(members - 1):
            if self._asleep[worker]:
                with self._hiring:
                    if self._asleep[worker]:
                        self._asleep[worker] = False
                        self._alarms[worker].release()

    def _hire(self, members: int) -> None:
        watch, looks = bind(_watch, later=(self.board, 0, 0, 0)), 5000
        give_way = _yield_address()
        durations = []
        for _ in range(3):
            start = time.perf_counter()
            watch(np.zeros_like(self.board), 1, looks, give_way)
            durations.append(time.perf_counter() - start)
        patience = int(looks * _WATCHING_S / min(durations))

        def serve(worker: int) -> None:
            while self._alarms[worker].acquire():
                watch(self.board, worker + 1, patience, give_way)
                self._asleep[worker] = True

        with self._hiring:
            for worker in range(len(self._asleep), members - 1):
                self._alarms.append(threading.Lock())
                self._asleep.append(False)
                threading.Thread(target=serve, args=(worker,), name="lecao worker", daemon=True).start()


_workers = _Workers()


def shared_board() -> Ints:
    """Where this process's workers look for work."""
    return _workers.board


def team_of(threads: int) -> Team:
    """With at most one member for each core that may be used."""
    members = max(1, min(int(threads), usable_cores(), MOST_THREADS))
    return Team(shared_board(), members)


ALONE = team_of(1)


def wake(members: int) -> None:
    """Call before a burst of kernels. Without it they still run, on fewer threads."""
    _workers.wake(members)
