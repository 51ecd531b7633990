"""LLVM IR as text. It is written in its final form, with vectors and without stack variables.

No optimiser runs on it, which keeps compiling quick and the same under any version of LLVM.
"""

import struct
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch

TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "i1"}
_BYTES = {"double": 8, "float": 4, "i1": 1, "ptr": 8}


def type_of(dtype: torch.dtype) -> str:
    """Anything but the plain types is only ever moved, so an integer of its size will do."""
    return TYPES.get(dtype, f"i{8 * dtype.itemsize}")


def bytes_of(kind: str) -> int:
    return _BYTES.get(kind) or int(kind[1:]) // 8


def _binary(real: str, integer: str, swap: bool = False) -> Callable[["Register", Any], "Register"]:
    def method(a: "Register", other: Any) -> "Register":
        x, y = (a.like(other), a) if swap else (a, a.like(other))
        return a.emit(f"{real if a.is_real else integer} {x}, {y.name}")

    return method


def _comparison(real: str, integer: str) -> Callable[["Register", Any], "Register"]:
    def method(a: "Register", other: Any) -> "Register":
        # As a signed number, true is -1.
        test = integer.replace("s", "u") if a.kind == "i1" else integer
        text = f"fcmp {real}" if a.is_real else f"icmp {test}"
        return a.emit(f"{text} {a}, {a.like(other).name}", "i1")

    return method


class Register:
    """A scalar if ``width`` is 0, and otherwise a vector.

    A vector's width must be a power of two above one: on others, some releases of LLVM abort.
    """

    __slots__ = ("code", "kind", "name", "width")

    def __init__(self, code: "Code", name: str, kind: str, width: int = 0) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv"), _binary("fdiv", "sdiv", swap=True)
    __mod__ = _binary("frem", "srem")
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "ashr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    eq, ne = _comparison("oeq", "eq"), _comparison("une", "ne")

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

    def like(self, other: Any) -> "Register":
        is_register = isinstance(other, Register)
        return other if is_register else self.code.number(other, self.kind, self.width)

    def select(self, chosen: Any, other: Any) -> "Register":
        typed = chosen if isinstance(chosen, Register) else other
        return typed.emit(f"select {self}, {typed.like(chosen)}, {typed.like(other)}")

    def convert(self, how: str, kind: str) -> "Register":
        return self.emit(f"{how} {self} to {Register(self.code, '', kind, self.width).type}", kind)

    def intrinsic(self, name: str, *others: Any) -> "Register":
        suffix = f"v{self.width}" * bool(self.width) + f"f{8 * bytes_of(self.kind)}"
        args = [self, *map(self.like, others)]
        return self.code.call(f"@llvm.{name}.{suffix}", args, self.kind, self.width)

    def times_plus(self, factor: Any, term: Any) -> "Register":
        return self.intrinsic("fmuladd", factor, term) if self.is_real else self * factor + term

    def lanes(self) -> list["Register"]:
        if not self.width:
            return [self]
        return [
            self.code.emit(f"extractelement {self}, i32 {i}", self.kind) for i in range(self.width)
        ]

    def shuffled(self, places: Sequence[int]) -> "Register":
        mask = f"<{len(places)} x i32> <{', '.join(f'i32 {place}' for place in places)}>"
        return self.code.emit(
            f"shufflevector {self}, {self.type} poison, {mask}", self.kind, len(places)
        )

    def spread(self, width: int) -> "Register":
        return self.code.vector([self], width).shuffled([0] * width) if width else self

    def folded(self, combine: Callable) -> "Register":
        """All lanes combined into a scalar."""
        value = self
        while value.width > 2:
            half = value.width // 2
            value = combine(*(value.shuffled(range(s, s + half)) for s in (0, half)))
        return combine(*value.lanes()) if value.width else value

    def at(self, index: Any, kind: str = "i8") -> "Register":
        """This pointer, moved on by ``index`` entries."""
        if isinstance(index, int):
            if not index:
                return self
            index = self.code.number(index)
        return self.emit(f"getelementptr {'i8' if kind == 'i1' else kind}, {self}, {index}")

    def load(self, kind: str, width: int = 0) -> "Register":
        stored = Register(self.code, "", "i8" if kind == "i1" else kind, width)
        text = f"load {stored.type}, {self}, align {min(bytes_of(kind), 8)}"
        value = self.code.emit(text, stored.kind, width)
        return value.ne(0) if kind == "i1" else value

    def prefetch(self) -> None:
        """Into the second cache, for reading. Any address will do, since this never faults."""
        options = [self.code.number(n, "i32") for n in (0, 2, 1)]
        self.code.call("@llvm.prefetch.p0", [self, *options], "void")

    def store(self, value: "Register") -> None:
        value = value.convert("zext", "i8") if value.kind == "i1" else value
        self.code.lines.append(f"store {value}, {self}, align {min(bytes_of(value.kind), 8)}")


class Code:
    """The body of one function. ``needs`` holds the keys of the other functions that it calls."""

    def __init__(self, name_of: Callable[[Hashable], str]) -> None:
        self.lines: list[str] = ["entry:"]
        self.declarations: dict[str, str] = {}
        self.needs: list[Hashable] = []
        self._name_of = name_of
        self._header = ""
        self._count = 0
        self._block = "entry"

    def begin(self, result: str, *kinds: str, width: int = 0) -> list[Register]:
        args = [Register(self, f"%a{i}", kind, width) for i, kind in enumerate(kinds)]
        returned = Register(self, "", result, width).type
        self._header = f"{returned} {{}}({', '.join(map(str, args))})"
        return args

    def text(self, name: str) -> str:
        return "\n".join([f"define {self._header.format(name)} nounwind {{", *self.lines, "}"])

    def emit(self, text: str, kind: str, width: int = 0) -> Register:
        self._count += 1
        self.lines.append(f"%r{self._count} = {text}")
        return Register(self, f"%r{self._count}", kind, width)

    def number(self, value: Any, kind: str = "i64", width: int = 0) -> Register:
        if kind in ("double", "float"):
            exact = struct.unpack("f", struct.pack("f", value))[0] if kind == "float" else value
            text = "0x" + struct.pack(">d", exact).hex()
        else:
            text = str(bool(value)).lower() if kind == "i1" else str(int(value))
        if width:
            text = f"<{', '.join([f'{kind} {text}'] * width)}>" if value else text
            text = "zeroinitializer" if repr(value) in ("0", "0.0", "False") else text
        return Register(self, text, kind, width)

    def integer(self, value: "Register | int") -> Register:
        return value if isinstance(value, Register) else self.number(value)

    def vector(self, lanes: Sequence[Register], width: int) -> Register:
        if not width:
            return lanes[0]
        result = Register(self, "poison", lanes[0].kind, width)
        for i, lane in enumerate(lanes):
            result = result.emit(f"insertelement {result}, {lane}, i32 {i}")
        return result

    def slot(self, value: Register) -> Register:
        """The address of a copy on the stack, as Fortran takes its arguments."""
        self._count += 1
        self.lines[0] += f"\n%r{self._count} = alloca {value.type}"  # Once, at the entry
        pointer = Register(self, f"%r{self._count}", "ptr")
        pointer.store(value)
        return pointer

    def call(self, callee: Any, args: Sequence[Register], kind: str, width: int = 0) -> Register:
        """``callee`` is a name, an address, a register, or the key of another function."""
        returned = Register(self, "", kind, width).type
        if isinstance(callee, tuple):
            self.needs.append(callee)
            callee = self._name_of(callee)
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
        args = [target, source, self.integer(count), self.number(False, "i1")]
        self.call("@llvm.memcpy.p0.p0.i64", args, "void")

    def finish(self, result: Register | None = None) -> None:
        self.lines.append(f"ret {result or 'void'}")

    def loop(
        self,
        start: "Register | int",
        stop: "Register | int",
        step: "Register | int",
        body: Callable[..., Any],
        carried: Sequence[Register] = (),
    ) -> list[Register]:
        """Run ``body(index, *carried)``, which returns their next values. Return the last ones."""
        head, inside, after = self._labels(3)
        before = self._jump(head)
        self._enter(head)
        first = [self.integer(start), *carried]
        at = len(self.lines)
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

    def when(self, test: Register, body: Callable[[], Any], other: Register | None = None) -> Any:
        """Run ``body`` if ``test`` holds. With ``other``, return its result or else that."""
        inside, after = self._labels(2)
        before = self._block
        self.lines.append(f"br {test}, label %{inside}, label %{after}")
        self._enter(inside)
        result = body()
        last = self._jump(after)
        self._enter(after)
        if other is None:
            return None
        return other.emit(f"phi {other.type} [{result.name}, %{last}], [{other.name}, %{before}]")

    def finish_if(self, test: Register, result: Register) -> None:
        inside, after = self._labels(2)
        self.lines += [f"br {test}, label %{inside}, label %{after}", f"{inside}:", f"ret {result}"]
        self._enter(after)

    def _labels(self, count: int) -> list[str]:
        self._count += count
        return [f"b{self._count - i}" for i in range(count)]

    def _jump(self, label: str) -> str:
        self.lines.append(f"br label %{label}")
        return self._block

    def _enter(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label
