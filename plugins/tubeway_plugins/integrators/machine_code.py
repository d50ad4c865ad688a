"""Routines that are written in Python and compiled to machine code by LLVM, through llvmlite.

The Python runs once. Each operation on a `Value` appends an instruction to its `Routine`, and the
routine's `when`, `loop` and `count` stand for `if`, `while` and `for`. A value may be a vector,
which the processor's SIMD instructions then work on. Scalars broadcast as they do in NumPy.
"""

import ctypes
import operator
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partialmethod, reduce
from itertools import count
from typing import Any

import numpy as np

from tubeway import Array
from tubeway_plugins.integrators.code_cache import cached_code

REAL, WHOLE, TRUTH = "double", "i64", "i1"
ARITHMETIC = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract"}
# A comparison with NaN is false, as in Python.
COMPARISONS = {"slt": "olt", "sle": "ole", "sgt": "ogt", "sge": "oge", "eq": "oeq"}


class Value:
    """A number or a truth, or a vector of `width` of them, that the machine code will compute."""

    __array_ufunc__ = None

    def __init__(self, routine: "Routine", name: str, kind: str = REAL, width: int = 1) -> None:
        self.routine, self.name, self.kind, self.width = routine, name, kind, width
        self.type = _type(kind, width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def _combined(self, operation: str, other: Any, reverse: bool = False) -> "Value":
        a, b = self.routine.alike(self, other)[:: -1 if reverse else 1]
        if operation in COMPARISONS:
            test = f"fcmp {COMPARISONS[operation]}" if a.kind == REAL else f"icmp {operation}"
            return self.routine.define(f"{test} {a}, {b.name}", TRUTH, a.width)
        operation = ARITHMETIC.get(operation, operation) if a.kind == REAL else operation
        return self.routine.define(f"{operation} {a}, {b.name}", a.kind, a.width)

    __add__ = __radd__ = partialmethod(_combined, "add")
    __mul__ = __rmul__ = partialmethod(_combined, "mul")
    __sub__ = partialmethod(_combined, "sub")
    __rsub__ = partialmethod(_combined, "sub", reverse=True)
    __truediv__ = partialmethod(_combined, "fdiv")
    __rtruediv__ = partialmethod(_combined, "fdiv", reverse=True)
    __floordiv__ = partialmethod(_combined, "sdiv")
    __and__ = partialmethod(_combined, "and")
    __or__ = partialmethod(_combined, "or")
    __lt__ = partialmethod(_combined, "slt")
    __le__ = partialmethod(_combined, "sle")
    __gt__ = partialmethod(_combined, "sgt")
    __ge__ = partialmethod(_combined, "sge")
    equals = partialmethod(_combined, "eq")

    def __neg__(self) -> "Value":
        return self.routine.define(f"fneg {self}", REAL, self.width)

    def __invert__(self) -> "Value":
        return self._combined("xor", True)

    def __abs__(self) -> "Value":
        return self.routine.intrinsic("fabs", self)

    def __getitem__(self, lanes: Any) -> "Value":
        """One lane of a vector, or a vector of the listed lanes."""
        if isinstance(lanes, int):
            return self.routine.define(f"extractelement {self}, i32 {lanes}", self.kind)
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        text = f"shufflevector {self}, {self.type} poison, {mask}"
        return self.routine.define(text, self.kind, len(lanes))

    def where(self, true: Any, false: Any) -> "Value":
        """`true` in the lanes where this holds, and `false` in the others."""
        true, false = self.routine.alike(true, false, width=self.width)
        return self.routine.define(f"select {self}, {true}, {false}", true.kind, true.width)

    def at_most(self, other: Any) -> "Value":
        """The lesser of the two, or `other` if either is NaN."""
        return (self < other).where(self, other)

    def at_least(self, other: Any) -> "Value":
        """The greater of the two, or `other` if either is NaN."""
        return (self > other).where(self, other)

    def sqrt(self) -> "Value":
        """The square root."""
        return self.routine.intrinsic("sqrt", self)

    def rough_log2(self) -> "Value":
        """1023 + log₂ of a positive number, to 0.087 too low, read from its leading bits."""
        routine, width = self.routine, self.width
        bits = routine.define(f"bitcast {self} to {_type(WHOLE, width)}", WHOLE, width)
        high = routine.define(
            f"trunc {bits._combined('lshr', 32)} to {_type('i32', width)}", "i32", width
        )
        return routine.define(f"sitofp {high} to {self.type}", REAL, width) * 2.0**-20

    def rough_exp2(self) -> "Value":
        """2 to this power, to 6.2% too high, made by writing its leading bits."""
        routine, width, scaled = self.routine, self.width, (self + 1023.0) * 2.0**20
        high = routine.define(f"fptosi {scaled} to {_type('i32', width)}", "i32", width)
        bits = routine.define(f"zext {high} to {_type(WHOLE, width)}", WHOLE, width)
        return routine.define(f"bitcast {bits._combined('shl', 32)} to {self.type}", REAL, width)

    def reduced(self, pairwise: Callable[[Any, Any], "Value"]) -> "Value":
        """The lanes combined into one, half with half. The width must be a power of two."""
        value = self
        while (half := value.width // 2) > 1:
            value = pairwise(value[range(half)], value[range(half, 2 * half)])
        return pairwise(value[0], value[1])

    def sum(self) -> "Value":
        """The sum of the lanes."""
        return self.reduced(operator.add)

    def any(self) -> "Value":
        """Whether any lane is true."""
        return self.reduced(operator.or_)

    def whole(self) -> "Value":
        """A real scalar as an integer."""
        return self.routine.define(f"fptosi {self} to i64", WHOLE)

    def real(self) -> "Value":
        """An integer as a real scalar."""
        return self.routine.define(f"sitofp {self} to double")


class Pointer:
    """A place in an array of doubles. Indexing reads or writes `width` of them at a time."""

    def __init__(self, routine: "Routine", name: str, width: int = 1) -> None:
        self.routine, self.name, self.width = routine, name, width

    def __str__(self) -> str:
        return f"ptr {self.name}"

    def __add__(self, offset: Any) -> "Pointer":
        (offset,) = self.routine.alike(offset, kind=WHOLE)
        moved = self.routine.define(f"getelementptr double, {self}, {offset}")
        return Pointer(self.routine, moved.name, self.width)

    def rows(self, width: int) -> "Pointer":
        """The same place, as the start of a table with rows of this width."""
        return Pointer(self.routine, self.name, width)

    def __getitem__(self, row: Any) -> Value:
        text = f"load {_type(REAL, self.width)}, {self + row * self.width}, align 8"
        return self.routine.define(text, REAL, self.width)

    def __setitem__(self, row: Any, value: Any) -> None:
        (value,) = self.routine.alike(value, kind=REAL, width=self.width)
        self.routine.lines.append(f"store {value}, {self + row * self.width}, align 8")


class Variable:
    """A value that a loop or a branch may change."""

    def __init__(self, routine: "Routine", first: Any, width: int = 1) -> None:
        (self._like,) = routine.alike(first, width=width)
        self._routine, self._slot = routine, f"%slot{len(routine.slots)}"
        routine.slots.append(f"{self._slot} = alloca {self._like.type}")
        self.value = self._like

    @property
    def value(self) -> Any:
        """What it holds at this point."""
        like = self._like
        return self._routine.define(f"load {like.type}, ptr {self._slot}", like.kind, like.width)

    @value.setter
    def value(self, new: Any) -> None:
        (new,) = self._routine.alike(new, kind=self._like.kind, width=self._like.width)
        self._routine.lines.append(f"store {new}, ptr {self._slot}")


class Compiled:
    """A routine's machine code, which Python calls with the addresses of its arrays."""

    def __init__(self, source: str, arrays: int, kept: list[Any], cached: bool) -> None:
        import llvmlite.binding as llvm

        machine = _target().create_target_machine(*_processor(), opt=2, jit=True)

        def object_code() -> bytes:
            module = llvm.parse_assembly(source, llvm.create_context())
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()  # variables move into registers; the rest is optimal as written
            passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
            return machine.emit_object(module)

        recipe = repr((source, machine.triple, _processor(), llvm.llvm_version_info))
        code = cached_code(recipe, object_code) if cached else object_code()
        empty = llvm.parse_assembly("", llvm.create_context())
        empty.triple = machine.triple
        self._engine, self._kept = llvm.create_mcjit_compiler(empty, machine), [*kept, code]
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("routine")
        self.call = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * arrays)(self.address)
        """It releases the interpreter's lock while it runs."""


class Routine:
    """A function of some arrays of doubles that returns one double, as it is being written."""

    def __init__(self, arrays: int) -> None:
        self.arrays = [Pointer(self, f"%array{k}") for k in range(arrays)]
        self.lines: list[str] = []
        self.slots: list[str] = []
        self._declared: dict[str, None] = {}
        self._kept: list[Any] = []  # whatever has its address in the code
        self._numbers = count()

    def compiled(self, cached: bool = False) -> Compiled:
        """The machine code. It can be `cached` on disk if it holds no address of this process."""
        assert not (cached and self._kept)
        head = f"define double @routine({', '.join(map(str, self.arrays))}) {{"
        lines = [*self._declared, head, *self.slots, *self.lines, "ret double 0.0", "}"]
        return Compiled("\n".join(lines), len(self.arrays), self._kept, cached)

    # ---- Values

    def define(self, instruction: str, kind: str = REAL, width: int = 1) -> Value:
        """The result of one of LLVM's instructions."""
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return Value(self, name, kind, width)

    def alike(self, *given: Any, kind: str | None = None, width: int = 1) -> list[Value]:
        """Values and Python's numbers as values of one kind and width."""
        values = [x for x in given if isinstance(x, Value)]
        plain = {bool: TRUTH, int: WHOLE}.get(type(given[0]), REAL)
        kind = kind or (values[0].kind if values else plain)
        width = max([width, *(value.width for value in values)])
        return [self._broadcast(x, kind, width) for x in given]

    def _broadcast(self, x: Any, kind: str, width: int) -> Value:
        if not isinstance(x, Value):
            text = f"0x{struct.pack('>d', x).hex()}" if kind == REAL else str(int(x))
            return Value(self, text if width == 1 else f"splat ({kind} {text})", kind, width)
        if x.width == width:
            return x
        first = self.define(f"insertelement {_type(kind, width)} poison, {x}, i32 0", kind, width)
        return first[[0] * width]

    def table(self, array: Any, width: int = 1) -> Pointer:
        """A contiguous NumPy array of doubles, which the code then keeps alive."""
        self._kept.append(array)
        return Pointer(self, f"inttoptr (i64 {array.ctypes.data} to ptr)", width)

    def scratch(self, width: int) -> Pointer:
        """Room on the stack for one vector, whose lanes can then be reached by a run-time index."""
        name = f"%slot{len(self.slots)}"
        self.slots.append(f"{name} = alloca {_type(REAL, width)}")
        return Pointer(self, name, width)

    def intrinsic(self, name: str, *arguments: Any) -> Value:
        """One of LLVM's own functions, such as `sqrt` or `fmuladd`, lane by lane."""
        values = self.alike(*arguments)
        width = values[0].width
        return self._call(f"llvm.{name}.{f'v{width}' * (width > 1)}f64", values)

    def library(self, name: str, *arguments: Any) -> Value:
        """A function of the C library, such as `sin`, lane by lane."""
        values = self.alike(*arguments)
        if (found := values[0]).width == 1:
            return self._call(name, values)
        for lane in range(found.width):
            one = self._call(name, [value[lane] for value in values])
            found = self.define(f"insertelement {found}, {one}, i32 {lane}", REAL, found.width)
        return found

    def _call(self, name: str, values: Sequence[Value]) -> Value:
        first, types = values[0], ", ".join(value.type for value in values)
        self._declared[f"declare {first.type} @{name}({types})"] = None
        text = f"call {first.type} @{name}({', '.join(map(str, values))})"
        return self.define(text, REAL, first.width)

    def call(self, callee: Compiled | Pointer, *arrays: Pointer) -> Value:
        """Call another routine, or the one whose address is stored at a place."""
        if isinstance(callee, Compiled):
            self._kept.append(callee)
            name = f"inttoptr (i64 {callee.address} to ptr)"
        else:
            name = self.define(f"load ptr, {callee}").name
        return self.define(f"call double {name}({', '.join(map(str, arrays))})")

    # ---- Control

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """A block that runs only if the condition holds."""
        block = f"if{next(self._numbers)}"
        self.lines += [f"br {condition}, label %{block}, label %{block}.end", f"{block}:"]
        yield
        self.lines += [f"br label %{block}.end", f"{block}.end:"]

    @contextmanager
    def loop(self) -> Iterator[Callable[[Any], None]]:
        """A block that repeats. It is given a function that leaves it if a condition holds."""
        block = f"loop{next(self._numbers)}"

        def leave_if(condition: Any) -> None:
            with self.when(self.alike(condition)[0]):
                self.lines.append(f"br label %{block}.end")
                self._unreached()

        self.lines += [f"br label %{block}", f"{block}:"]
        yield leave_if
        self.lines += [f"br label %{block}", f"{block}.end:"]

    @contextmanager
    def count(self, stop: Any) -> Iterator[Value]:
        """A block that runs for each integer from zero to just below `stop`."""
        counter = Variable(self, 0)
        with self.loop() as leave_if:
            leave_if((index := counter.value) >= stop)
            yield index
            counter.value = index + 1

    def returns(self, result: Any) -> None:
        """Return a number."""
        self.lines.append(f"ret {self.alike(result, kind=REAL)[0]}")
        self._unreached()

    def _unreached(self) -> None:
        self.lines.append(f"dead{next(self._numbers)}:")


def square(components: Iterable[Value]) -> Value:
    """The sum of the squares of some values, lane by lane."""
    return reduce(operator.add, (x * x for x in components))


def aligned(count: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    flat = np.zeros(count + 8)
    return flat[-flat.ctypes.data % 64 // 8 :][:count]


def simd_width() -> int:
    """The doubles in a vector: 8 with AVX-512, and otherwise 4, which may take two registers."""
    return 8 if "+avx512f" in _processor()[1].split(",") else 4


def _type(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


@cache
def _target() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


@cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
