"""Compile generated functions with LLVM's MCJIT, each distinct one only once in a process.

A function is known by its *key*, a hashable tuple ``(emit, *args)``. The call ``emit(builder,
*args)`` writes the function's code.
"""

import os
import threading
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder

_FUNCTIONS_PER_MODULE = 200  # This limit bounds the compiler's memory, and the wait for Ctrl-C.
_ADDRESSES: dict[Hashable, int] = {}
_NAMES: dict[Hashable, str] = {}
_lock = threading.Lock()


def compile_functions(keys: Sequence[Hashable]) -> list[int]:
    """Return the address of each function, and compile those that are new."""
    with _lock:
        missing = [key for key in dict.fromkeys(keys) if key not in _ADDRESSES]
        for first in range(0, len(missing), _FUNCTIONS_PER_MODULE):
            _compile_module(missing[first : first + _FUNCTIONS_PER_MODULE])
        return [_ADDRESSES[key] for key in keys]


def _compile_module(keys: list[Any]) -> None:
    import llvmlite.binding as llvm

    definitions: dict[str, str] = {}
    declarations: dict[str, str] = {}
    keys = [key for key in keys if key not in _ADDRESSES]
    for key in keys:  # The list grows as the loop finds the functions that these call.
        code = IRBuilder(_get_name)
        key[0](code, *key[1:])
        definitions[_get_name(key)] = code.render(_get_name(key))
        declarations |= code.declarations
        keys += [k for k in dict.fromkeys(code.callees) if k not in _ADDRESSES and k not in keys]
    external = [text for name, text in declarations.items() if name not in definitions]
    module = llvm.parse_assembly("\n".join([*external, *definitions.values()]))
    module.verify()  # Invalid IR raises an error here, where later it would abort the process.
    engine = _get_engine()
    engine.add_module(module)
    engine.finalize_object()
    _ADDRESSES.update({key: engine.get_function_address(_get_name(key)[1:]) for key in keys})
    engine.remove_module(module)  # This frees the IR, and the machine code stays.


def _get_name(key: Hashable) -> str:
    return _NAMES.setdefault(key, f"@pyro_hams_{len(_NAMES)}")


@cache
def _get_engine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the CPU's features on every system.
        features = ""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True
    )
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation in progress.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
