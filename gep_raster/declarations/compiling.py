"""Compiles a traced program (`tracing.py`) into one loop over the cells, and runs it on arrays.

NumPy passes over memory once for each operation. The loop reads each argument once, keeps all that it computes in
the processor's registers, and writes only the result.

The loop is written directly in LLVM's vector instructions, with numba's own llvmlite. That takes 5 to 30 ms, where
numba would take half a second. The machine code is cached beside numba's. The loop releases the GIL.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import math
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding, ir
from numba.core.caching import FunctionCache

from gep_raster.cache_files import read_cache_file, write_cache_file
from gep_raster.declarations.tracing import (
    BOOLEAN,
    COMPARISONS,
    FLOAT,
    INTEGER,
    MONTHS,
    Expression,
    NotTraceableError,
    Program,
    Step,
    Trace,
)
from gep_raster.declarations.variables import Array

_REDUCTIONS = {"sum_of_months": "fadd", "any_month": "or_"}
_INSTRUCTIONS = {
    FLOAT: {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"},
    INTEGER: {"add": "add", "subtract": "sub", "left_shift": "shl", "right_shift": "ashr"},
    BOOLEAN: {"bitwise_and": "and_", "bitwise_or": "or_", "invert": "not_"},
}
_INTRINSICS = {"absolute": "llvm.fabs", "sqrt": "llvm.sqrt", "multiply_add": "llvm.fmuladd"}
_ELEMENTS = {FLOAT: ir.FloatType(), INTEGER: ir.IntType(32), BOOLEAN: ir.IntType(1)}
_INDEX = ir.IntType(64)
_VALUE_BYTES = 4
CACHE_LINE_BYTES = 64
_PREFETCH_OPTIONS = (0, 3, 1)  # These mean: for reading, into the nearest cache, and as data.
_MAX_CACHED_LOOPS = 200  # Each takes a few kB.
_NAME_LENGTH = 24
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_int64), ctypes.c_int64)
# A change to these files may change any loop. They are read at once, because an upgrade may replace them during a run.
_OWN_CODE = Path(__file__).read_bytes() + Path(__file__).with_name("tracing.py").read_bytes()

_compiler_lock = threading.Lock()
_loops: dict[Program, _Loop] = {}


def run_program(program: Program, arguments: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Compute a program for the cells of some shape. Monthly arguments and results have the months first."""
    loop = _loop_of(program)
    size = math.prod(shape)
    padded_size = max(size, loop.lanes)
    # `tables` keeps the arrays alive while the loop uses their addresses.
    tables = [_as_table(arguments[step.literal], step, shape, padded_size) for step in loop.arguments]
    last = program[-1]
    result = np.empty((MONTHS if last.is_monthly else 1, padded_size), last.dtype)
    layout = []
    for table in (*tables, result):
        layout += [table.ctypes.data, table.strides[0]]
    loop.function((ctypes.c_int64 * len(layout))(*layout), padded_size)
    return result[:, :size].reshape(_shape_of(last, shape))


def _shape_of(step: Step, cells: tuple[int, ...]) -> tuple[int, ...]:
    return (MONTHS, *cells) if step.is_monthly else cells


def _as_table(values: Array, step: Step, shape: tuple[int, ...], size: int) -> Array:
    """Return an argument with a row for each month, whose cells lie side by side in memory. It is seldom copied.

    The loop checks no index, so it is this function that guarantees the type and the size of each argument.
    """
    if step.operation == "uniform":
        shape = (1,) * len(shape)
        size = 1
    full_shape = _shape_of(step, shape)
    if values.shape != full_shape:
        values = np.broadcast_to(values, full_shape)
    table = np.asarray(values, step.dtype).reshape(MONTHS if step.is_monthly else 1, math.prod(shape))
    if table.shape[1] < size:
        padded = np.ones((len(table), size), step.dtype)
        padded[:, : table.shape[1]] = table
        return padded
    if table.strides[1] != _VALUE_BYTES or not table.flags.aligned:
        return table.copy()
    return table


def compiled(function: Callable[..., Any]) -> Callable[..., Array]:
    """Compile a function of one float32 array, and of any single numbers after it, on its first use.

    Inside a formula that is being traced, the function's steps become a part of that formula.
    """

    @functools.cache
    def program(number_count: int) -> Program:
        trace = Trace()
        cells = trace.argument(FLOAT)
        numbers = [trace.argument(FLOAT, is_uniform=True) for _ in range(number_count)]
        return trace.finish(function(cells, *numbers))

    @functools.wraps(function)
    def apply(cells: Any, *numbers: float) -> Any:
        if isinstance(cells, Expression):
            return function(cells, *numbers)
        arguments = [np.asarray(value, FLOAT) for value in (cells, *numbers)]
        return run_program(program(len(numbers)), arguments, cells.shape)

    return apply


def check_program(program: Program) -> None:
    """Refuse a program that needs a second pass over the months, because a month depends on their sum."""
    after_months = _steps_after_months(program)
    if any(program[position].is_monthly for position in after_months):
        raise NotTraceableError("A monthly value depends on all the months.")


def _steps_after_months(program: Program) -> set[int]:
    """Return the positions of the steps that reduce the months, and of all that depend on those."""
    positions: set[int] = set()
    for position, step in enumerate(program):
        if step.operation in _REDUCTIONS or not positions.isdisjoint(step.operands):
            positions.add(position)
    return positions


def _loop_of(program: Program) -> _Loop:
    loop = _loops.get(program)
    if loop is not None:
        return loop
    with _compiler_lock:
        if program not in _loops:
            _loops[program] = _Loop(program)
        return _loops[program]


@functools.cache
def _processor_features() -> str:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot detect the features on some systems.
        return ""


def _lanes() -> int:
    """Return how many cells the loop computes at once.

    That is several registers' worth, so that the processor has other work while one result waits for another.
    """
    return 64 if "+avx512f" in _processor_features() else 16


class _Loop:
    """The machine code of a program.

    `function` takes a list and the number of cells, which is at least `lanes`. The list holds an address and the
    bytes from one month to the next, for each of `arguments` and then for the result.
    """

    def __init__(self, program: Program) -> None:
        check_program(program)
        self.lanes = _lanes()
        self.arguments = [step for step in program if step.operation in ("cells", "uniform")]
        target = binding.Target.from_triple(binding.get_process_triple())
        # The features give all the instructions. Tuning for the processor's model would only slow the compiler.
        machine = target.create_target_machine(features=_processor_features(), jit=True)
        # numba may be compiling in another thread, and a context of LLVM is for one thread at a time.
        context = binding.create_context()

        origin = [program, self.lanes, _processor_features(), machine.triple, llvmlite.__version__]
        cached = _CachedCode(origin)
        machine_code = cached.load()
        if machine_code is None:
            code = _LoopWriter(program, self.arguments, self.lanes).write()
            machine_code = machine.emit_object(binding.parse_assembly(code, context))
            cached.save(machine_code)

        # The engine owns the loaded code.
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly("", context), machine)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
        self._engine.finalize_object()
        self.function = _SIGNATURE(self._engine.get_function_address("loop"))


class _CachedCode:
    """The file that holds the machine code of a loop, after a checksum. It is named after all that it came from.

    If the file is damaged or cannot be written, the loop is compiled again.
    """

    def __init__(self, origin: list[object]) -> None:
        self._key = hashlib.sha256(_OWN_CODE + repr(origin).encode()).hexdigest()
        folder = _cache_folder()
        self._path = folder / f"{self._key[:_NAME_LENGTH]}.loop" if folder else None

    def load(self) -> bytes | None:
        if self._path is None:
            return None
        return read_cache_file(self._path, self._key.encode())

    def save(self, machine_code: bytes) -> None:
        if self._path is None:
            return
        with contextlib.suppress(OSError):
            write_cache_file(self._path, self._key.encode(), machine_code)
            # A loop holds its constants, such as prices, so new files would be added without end.
            paths = sorted(self._path.parent.glob("*.loop"), key=os.path.getmtime)
            for path in paths[:-_MAX_CACHED_LOOPS]:
                path.unlink()


@functools.cache
def _cache_folder() -> Path | None:
    """Return the folder in which numba would cache this module's kernels, or None if none can be written to."""
    try:
        return Path(FunctionCache(run_program).cache_path)  # type: ignore[no-untyped-call, unused-ignore]
    except (RuntimeError, AttributeError, OSError):
        return None


class _LoopWriter:
    """Writes the LLVM code of a program. For each vector of cells, that code has three parts.

    It computes the yearly steps, then the monthly steps in an inner loop, and then what depends on all the months.
    """

    def __init__(self, program: Program, arguments: list[Step], lanes: int) -> None:
        self._program = program
        self._arguments = arguments
        self._lanes = lanes
        self._module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer(), _INDEX])
        self._function = ir.Function(self._module, signature, "loop")
        # Otherwise each vector that does not fit in the registers would lie across two lines of the cache.
        self._function.attributes.alignstack = CACHE_LINE_BYTES
        # llvmlite writes the alignment only if there is another attribute.
        self._function.attributes.add("nounwind")
        self._builder = ir.IRBuilder(self._function.append_basic_block())
        self._values: dict[int, Any] = {}
        self._first_cell: Any = None
        self._month: Any = _INDEX(0)

    def write(self) -> str:
        builder = self._builder
        size = self._function.args[1]
        last_start = builder.sub(size, _INDEX(self._lanes))
        (start,) = self._start_loop([_INDEX(0)])
        # The last vector overlaps the one before it, so that it ends at the last cell.
        self._first_cell = builder.select(builder.icmp_signed("<", start, last_start), start, last_start)

        after_months = _steps_after_months(self._program)
        for position, step in enumerate(self._program):
            if not step.is_monthly and position not in after_months:
                self._compute(position)
        if any(step.is_monthly for step in self._program):
            self._write_months()
        for position in sorted(after_months - self._values.keys()):
            self._compute(position)
        if not self._program[-1].is_monthly:
            self._store_result()

        self._end_loop(start, self._lanes, size)
        builder.ret_void()
        return str(self._module)

    def _write_months(self) -> None:
        steps = list(enumerate(self._program))
        reductions = [(position, step) for position, step in steps if step.operation in _REDUCTIONS]
        # Adding -0.0 changes no number, not even the sign of a zero. As a truth value it is False.
        zeros = [self._constant(np.array(-0.0).astype(step.dtype)) for _, step in reductions]
        self._month, *totals = self._start_loop([_INDEX(0), *zeros])
        for position, step in steps:
            if step.is_monthly:
                self._compute(position)
        for (position, step), total in zip(reductions, totals, strict=True):
            add = getattr(self._builder, _REDUCTIONS[step.operation])
            self._values[position] = add(total, self._values[step.operands[0]])
            total.add_incoming(self._values[position], self._builder.block)
        if self._program[-1].is_monthly:
            self._store_result()
        self._end_loop(self._month, 1, _INDEX(MONTHS))

    def _start_loop(self, first_values: list[Any]) -> list[Any]:
        """Start a loop, and return its variables. The first one is its counter."""
        before = self._builder.block
        body = self._function.append_basic_block()
        self._builder.branch(body)
        self._builder.position_at_end(body)
        variables = []
        for value in first_values:
            variable = self._builder.phi(value.type)
            variable.add_incoming(value, before)
            variables.append(variable)
        return variables

    def _end_loop(self, counter: Any, increment: int, end: Any) -> None:
        builder = self._builder
        following = builder.add(counter, _INDEX(increment))
        counter.add_incoming(following, builder.block)
        after = self._function.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", following, end), counter.parent, after)
        builder.position_at_end(after)

    def _compute(self, position: int) -> None:
        step = self._program[position]
        if step.operands:
            self._values[position] = self._apply(step)
        elif step.operation == "constant":
            bits = np.array(step.literal, f"u{step.dtype.itemsize}")
            self._values[position] = self._constant(bits.view(step.dtype))
        else:
            pointer = self._pointer(self._arguments.index(step), step)
            value = self._builder.load(pointer, align=_VALUE_BYTES)
            if step.operation == "cells" and step.is_monthly:
                self._prefetch_after(pointer)
            self._values[position] = self._in_every_lane(value) if step.operation == "uniform" else value

    def _prefetch_after(self, pointer: Any) -> None:
        """Ask for the next vector of a month. The processor cannot foresee it, because the months alternate."""
        builder = self._builder
        following = builder.bitcast(builder.gep(pointer, [_INDEX(1)]), ir.IntType(8).as_pointer())
        options = [ir.IntType(32)(number) for number in _PREFETCH_OPTIONS]
        for offset in range(0, self._lanes * _VALUE_BYTES, CACHE_LINE_BYTES):
            line = builder.gep(following, [_INDEX(offset)])
            self._call("llvm.prefetch.p0", ir.VoidType(), [line, *options])

    def _call(self, name: str, result_type: Any, operands: list[Any]) -> Any:
        """Call one of LLVM's own functions."""
        if name not in self._module.globals:
            signature = ir.FunctionType(result_type, [operand.type for operand in operands])
            ir.Function(self._module, signature, name)
        return self._builder.call(self._module.globals[name], operands)

    def _apply(self, step: Step) -> Any:
        builder = self._builder
        operands = [self._values[position] for position in step.operands]
        operand_type = self._program[step.operands[0]].dtype
        vector = self._vector(step.dtype)
        if step.operation in COMPARISONS:
            return self._compare(COMPARISONS[step.operation], operand_type, operands)
        if step.operation in _INTRINSICS:
            return self._call(f"{_INTRINSICS[step.operation]}.v{self._lanes}f32", vector, operands)
        if step.operation == "where":
            return builder.select(*operands)
        if step.operation == "view":
            return builder.bitcast(*operands, vector)
        if step.operation == "to_float":
            convert = builder.uitofp if operand_type == BOOLEAN else builder.sitofp
            return convert(*operands, vector)
        return getattr(builder, _INSTRUCTIONS[step.dtype][step.operation])(*operands)

    def _compare(self, symbol: str, dtype: np.dtype[Any], operands: list[Any]) -> Any:
        """Compare two vectors. As in NumPy, only != is true for NaN."""
        if dtype == INTEGER:
            return self._builder.icmp_signed(symbol, *operands)
        if symbol == "!=":
            return self._builder.fcmp_unordered(symbol, *operands)
        return self._builder.fcmp_ordered(symbol, *operands)

    def _store_result(self) -> None:
        pointer = self._pointer(len(self._arguments), self._program[-1]._replace(operation="cells"))
        self._builder.store(self._values[len(self._program) - 1], pointer, align=_VALUE_BYTES)

    def _pointer(self, array_number: int, step: Step) -> Any:
        """Return where the current cells and month are in one of the arrays."""
        builder = self._builder
        address = self._from_layout(2 * array_number)
        if step.is_monthly:
            address = builder.add(address, builder.mul(self._month, self._from_layout(2 * array_number + 1)))
        if step.operation == "uniform":
            return builder.inttoptr(address, _ELEMENTS[step.dtype].as_pointer())
        address = builder.add(address, builder.mul(self._first_cell, _INDEX(_VALUE_BYTES)))
        return builder.inttoptr(address, self._vector(step.dtype).as_pointer())

    def _from_layout(self, index: int) -> Any:
        return self._builder.load(self._builder.gep(self._function.args[0], [_INDEX(index)]))

    def _vector(self, dtype: np.dtype[Any]) -> Any:
        return ir.VectorType(_ELEMENTS[dtype], self._lanes)

    def _constant(self, number: Array) -> Any:
        return self._in_every_lane(_ELEMENTS[number.dtype](number.item()))

    def _in_every_lane(self, value: Any) -> Any:
        return in_every_lane(self._builder, value, self._lanes)


def in_every_lane(builder: Any, value: Any, lanes: int) -> Any:
    """Write the LLVM code that repeats one value in each lane of a vector."""
    lane = ir.IntType(32)
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first_lane = builder.insert_element(empty, value, lane(0))
    return builder.shuffle_vector(first_lane, empty, _zeros(lanes))


@functools.cache
def _zeros(lanes: int) -> Any:
    """Return a constant vector of zeros. It is shared, because llvmlite then formats it only once."""
    lane = ir.IntType(32)
    return ir.Constant(ir.VectorType(lane, lanes), [lane(0)] * lanes)
