"""Build LLVM IR as text.

The IR is written in its final form: it is already vectorized, and variables are phi nodes and not
stack slots. No optimization pass runs on it, which keeps compiling quick, and the same under any
version of LLVM.
"""

import struct
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch

TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "i1"}
_BYTES = {"double": 8, "float": 4, "i1": 1, "ptr": 8}


def get_llvm_type(dtype: torch.dtype) -> str:
    """Return the LLVM type that holds a dtype.

    Unusual dtypes, such as complex numbers, are only ever copied, so an integer of their size will
    do.
    """
    return TYPES.get(dtype, f"i{8 * dtype.itemsize}")


def sizeof(kind: str) -> int:
    return _BYTES.get(kind) or int(kind[1:]) // 8


def _make_binary_operator(
    real: str, integer: str, swap: bool = False
) -> Callable[["Register", Any], "Register"]:
    def method(a: "Register", other: Any) -> "Register":
        x, y = (a.coerce(other), a) if swap else (a, a.coerce(other))
        return a.emit(f"{real if a.is_real else integer} {x}, {y.name}")

    return method


def _make_comparison(real: str, integer: str) -> Callable[["Register", Any], "Register"]:
    def method(a: "Register", other: Any) -> "Register":
        # Booleans are compared as unsigned, since true is -1 as a signed number.
        test = integer.replace("s", "u") if a.kind == "i1" else integer
        text = f"fcmp {real}" if a.is_real else f"icmp {test}"
        return a.emit(f"{text} {a}, {a.coerce(other).name}", "i1")

    return method


class Register:
    """An SSA value or a constant, whose operators emit instructions.

    It is a scalar if ``width`` is 0, and otherwise a vector. A vector's width must be a power of
    two above one, because some releases of LLVM abort on other widths.
    """

    __slots__ = ("code", "kind", "name", "width")

    def __init__(self, code: "IRBuilder", name: str, kind: str, width: int = 0) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width

    __add__ = __radd__ = _make_binary_operator("fadd", "add")
    __mul__ = __rmul__ = _make_binary_operator("fmul", "mul")
    __sub__, __rsub__ = (
        _make_binary_operator("fsub", "sub"),
        _make_binary_operator("fsub", "sub", swap=True),
    )
    __truediv__, __rtruediv__ = (
        _make_binary_operator("fdiv", "sdiv"),
        _make_binary_operator("fdiv", "sdiv", swap=True),
    )
    __mod__ = _make_binary_operator("frem", "srem")
    __and__, __or__, __xor__ = (
        _make_binary_operator("", "and"),
        _make_binary_operator("", "or"),
        _make_binary_operator("", "xor"),
    )
    __lshift__, __rshift__ = _make_binary_operator("", "shl"), _make_binary_operator("", "ashr")
    __lt__, __le__ = _make_comparison("olt", "slt"), _make_comparison("ole", "sle")
    __gt__, __ge__ = _make_comparison("ogt", "sgt"), _make_comparison("oge", "sge")
    eq, ne = _make_comparison("oeq", "eq"), _make_comparison("une", "ne")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __neg__(self) -> "Register":
        return self.emit(f"fneg {self}") if self.is_real else 0 - self

    def __invert__(self) -> "Register":
        return self ^ -1

    def __abs__(self) -> "Register":
        return self.intrinsic("fabs") if self.is_real else (self < 0).select(-self, self)

    @property
    def type(self) -> str:
        return f"<{self.width} x {self.kind}>" if self.width else self.kind

    @property
    def is_real(self) -> bool:
        return self.kind in ("double", "float")

    def emit(self, text: str, kind: str | None = None) -> "Register":
        return self.code.emit(text, kind or self.kind, self.width)

    def coerce(self, other: Any) -> "Register":
        """Turn a Python number into a constant of this type. A register passes through."""
        is_register = isinstance(other, Register)
        return other if is_register else self.code.constant(other, self.kind, self.width)

    def select(self, if_true: Any, if_false: Any) -> "Register":
        """Choose by this condition. At least one of the two choices must be a register."""
        typed = if_true if isinstance(if_true, Register) else if_false
        return typed.emit(f"select {self}, {typed.coerce(if_true)}, {typed.coerce(if_false)}")

    def convert(self, opcode: str, kind: str) -> "Register":
        return self.emit(
            f"{opcode} {self} to {Register(self.code, '', kind, self.width).type}", kind
        )

    def intrinsic(self, name: str, *others: Any) -> "Register":
        suffix = f"v{self.width}" * bool(self.width) + f"f{8 * sizeof(self.kind)}"
        args = [self, *map(self.coerce, others)]
        return self.code.call(f"@llvm.{name}.{suffix}", args, self.kind, self.width)

    def multiply_add(self, factor: Any, term: Any) -> "Register":
        return self.intrinsic("fmuladd", factor, term) if self.is_real else self * factor + term

    def extract_elements(self) -> list["Register"]:
        if not self.width:
            return [self]
        return [
            self.code.emit(f"extractelement {self}, i32 {i}", self.kind) for i in range(self.width)
        ]

    def shuffle(self, indices: Sequence[int]) -> "Register":
        mask = f"<{len(indices)} x i32> <{', '.join(f'i32 {index}' for index in indices)}>"
        return self.code.emit(
            f"shufflevector {self}, {self.type} poison, {mask}", self.kind, len(indices)
        )

    def splat(self, width: int) -> "Register":
        """Repeat this scalar in every element of a vector."""
        return self.code.build_vector([self], width).shuffle([0] * width) if width else self

    def reduce(self, combine: Callable) -> "Register":
        """Combine all the elements into a scalar, in a balanced tree."""
        value = self
        while value.width > 2:
            half = value.width // 2
            value = combine(*(value.shuffle(range(s, s + half)) for s in (0, half)))
        return combine(*value.extract_elements()) if value.width else value

    def at(self, index: Any, kind: str = "i8") -> "Register":
        """Return this pointer, advanced by ``index`` entries of type ``kind``."""
        if isinstance(index, int):
            if not index:
                return self
            index = self.code.constant(index)
        return self.emit(f"getelementptr {'i8' if kind == 'i1' else kind}, {self}, {index}")

    def load(self, kind: str, width: int = 0) -> "Register":
        """Load through this pointer. A boolean takes a byte in memory, as in torch."""
        stored = Register(self.code, "", "i8" if kind == "i1" else kind, width)
        text = f"load {stored.type}, {self}, align {min(sizeof(kind), 8)}"
        value = self.code.emit(text, stored.kind, width)
        return value.ne(0) if kind == "i1" else value

    def prefetch(self) -> None:
        """Prefetch into the L2 cache, for reading. Any address is safe, since this never faults."""
        options = [self.code.constant(n, "i32") for n in (0, 2, 1)]
        self.code.call("@llvm.prefetch.p0", [self, *options], "void")

    def store(self, value: "Register") -> None:
        value = value.convert("zext", "i8") if value.kind == "i1" else value
        self.code.lines.append(f"store {value}, {self}, align {min(sizeof(value.kind), 8)}")


class IRBuilder:
    """A builder for the body of one function.

    ``callees`` holds the keys (see ``jit``) of the other generated functions that it calls, and
    ``get_name`` gives the symbol for such a key.
    """

    def __init__(self, get_name: Callable[[Hashable], str]) -> None:
        self.lines: list[str] = ["entry:"]
        self.declarations: dict[str, str] = {}
        self.callees: list[Hashable] = []
        self._get_name = get_name
        self._header = ""
        self._count = 0
        self._block = "entry"

    def begin(self, result: str, *kinds: str, width: int = 0) -> list[Register]:
        """Declare the function's signature, and return its arguments."""
        args = [Register(self, f"%a{i}", kind, width) for i, kind in enumerate(kinds)]
        returned = Register(self, "", result, width).type
        self._header = f"{returned} {{}}({', '.join(map(str, args))})"
        return args

    def render(self, name: str) -> str:
        """Return the function's definition as text."""
        return "\n".join([f"define {self._header.format(name)} nounwind {{", *self.lines, "}"])

    def emit(self, text: str, kind: str, width: int = 0) -> Register:
        self._count += 1
        self.lines.append(f"%r{self._count} = {text}")
        return Register(self, f"%r{self._count}", kind, width)

    def constant(self, value: Any, kind: str = "i64", width: int = 0) -> Register:
        if kind in ("double", "float"):
            exact = struct.unpack("f", struct.pack("f", value))[0] if kind == "float" else value
            text = "0x" + struct.pack(">d", exact).hex()
        else:
            text = str(bool(value)).lower() if kind == "i1" else str(int(value))
        if width:
            text = f"<{', '.join([f'{kind} {text}'] * width)}>" if value else text
            text = "zeroinitializer" if repr(value) in ("0", "0.0", "False") else text
        return Register(self, text, kind, width)

    def as_register(self, value: "Register | int") -> Register:
        return value if isinstance(value, Register) else self.constant(value)

    def build_vector(self, lanes: Sequence[Register], width: int) -> Register:
        if not width:
            return lanes[0]
        result = Register(self, "poison", lanes[0].kind, width)
        for i, lane in enumerate(lanes):
            result = result.emit(f"insertelement {result}, {lane}, i32 {i}")
        return result

    def copy_to_stack(self, value: Register) -> Register:
        """Return the address of a copy on the stack, which is how Fortran takes its arguments."""
        self._count += 1
        # The slot is allocated in the entry block, so that a loop does not grow the stack.
        self.lines[0] += f"\n%r{self._count} = alloca {value.type}"
        pointer = Register(self, f"%r{self._count}", "ptr")
        pointer.store(value)
        return pointer

    def call(self, callee: Any, args: Sequence[Register], kind: str, width: int = 0) -> Register:
        """Emit a call. ``callee`` is a name, an address, a register, or another function's key."""
        returned = Register(self, "", kind, width).type
        if isinstance(callee, tuple):
            self.callees.append(callee)
            callee = self._get_name(callee)
        if isinstance(callee, str):
            types = ", ".join(arg.type for arg in args)
            self.declarations[callee] = f"declare {returned} {callee}({types})"
        elif isinstance(callee, int):
            callee = f"inttoptr (i64 {callee} to ptr)"
        else:
            callee = callee.name
        text = f"call {returned} {callee}({', '.join(map(str, args))})"
        if kind != "void":
            return self.emit(text, kind, width)
        self.lines.append(text)
        return Register(self, "", kind)

    def copy(self, target: Register, source: Register, count: "Register | int") -> None:
        """Copy ``count`` bytes."""
        args = [target, source, self.as_register(count), self.constant(False, "i1")]
        self.call("@llvm.memcpy.p0.p0.i64", args, "void")

    def emit_return(self, result: Register | None = None) -> None:
        self.lines.append(f"ret {result or 'void'}")

    def loop(
        self,
        start: "Register | int",
        stop: "Register | int",
        step: "Register | int",
        body: Callable[..., Any],
        carried: Sequence[Register] = (),
    ) -> list[Register]:
        """Emit a counted loop, and return the final values of its ``carried`` variables.

        ``body(index, *carried)`` emits one iteration, and returns their next values.
        """
        head, inside, after = self._make_labels(3)
        before = self._jump(head)
        self._enter(head)
        first = [self.as_register(start), *carried]
        at = len(self.lines)
        # These lines become phi nodes below, once the values from the back edge are known.
        current = [self.emit("", value.kind, value.width) for value in first]
        self.lines.append(f"br {current[0] < stop}, label %{inside}, label %{after}")
        self._enter(inside)
        following = body(*current)
        following = [current[0] + step, *(following if carried else ())]
        last = self._jump(head)
        for i, (a, b) in enumerate(zip(first, following, strict=True), at):
            self.lines[i] += f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{last}]"
        self._enter(after)
        return current[1:]

    def if_then(
        self, test: Register, body: Callable[[], Any], other: Register | None = None
    ) -> Any:
        """Run ``body`` if ``test`` holds.

        If ``other`` is given, return the body's result where it ran, and ``other`` where it did
        not.
        """
        inside, after = self._make_labels(2)
        before = self._block
        self.lines.append(f"br {test}, label %{inside}, label %{after}")
        self._enter(inside)
        result = body()
        last = self._jump(after)
        self._enter(after)
        if other is None:
            return None
        return other.emit(f"phi {other.type} [{result.name}, %{last}], [{other.name}, %{before}]")

    def return_if(self, test: Register, result: Register) -> None:
        inside, after = self._make_labels(2)
        self.lines += [f"br {test}, label %{inside}, label %{after}", f"{inside}:", f"ret {result}"]
        self._enter(after)

    def _make_labels(self, count: int) -> list[str]:
        self._count += count
        return [f"b{self._count - i}" for i in range(count)]

    def _jump(self, label: str) -> str:
        """End the current block with a jump, and return that block's label."""
        self.lines.append(f"br label %{label}")
        return self._block

    def _enter(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label
