"""Compile each distinct function once in a process.

A function's key is a tuple: something that writes its code, and the arguments for that.
"""

import os
import threading
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

from pyro_hams.compiler.backends.llvm.ir_builder import Code

_FUNCTIONS_PER_MODULE = 200  # Bounds the compiler's memory, and the wait for Ctrl-C.
_ADDRESSES: dict[Hashable, int] = {}
_NAMES: dict[Hashable, str] = {}
_lock = threading.Lock()


def addresses(keys: Sequence[Hashable]) -> list[int]:
    with _lock:
        missing = [key for key in dict.fromkeys(keys) if key not in _ADDRESSES]
        for first in range(0, len(missing), _FUNCTIONS_PER_MODULE):
            _compile(missing[first : first + _FUNCTIONS_PER_MODULE])
        return [_ADDRESSES[key] for key in keys]


def _compile(keys: list[Any]) -> None:
    import llvmlite.binding as llvm

    definitions: dict[str, str] = {}
    declarations: dict[str, str] = {}
    keys = [key for key in keys if key not in _ADDRESSES]
    for key in keys:  # The list grows by the functions that these call.
        code = Code(_name_of)
        key[0](code, *key[1:])
        definitions[_name_of(key)] = code.text(_name_of(key))
        declarations |= code.declarations
        keys += [k for k in dict.fromkeys(code.needs) if k not in _ADDRESSES and k not in keys]
    external = [text for name, text in declarations.items() if name not in definitions]
    module = llvm.parse_assembly("\n".join([*external, *definitions.values()]))
    module.verify()  # LLVM would abort the process on what this turns into an error.
    engine = _engine()
    engine.add_module(module)
    engine.finalize_object()
    _ADDRESSES.update({key: engine.get_function_address(_name_of(key)[1:]) for key in keys})
    engine.remove_module(module)  # Its machine code stays.


def _name_of(key: Hashable) -> str:
    return _NAMES.setdefault(key, f"@pyro_hams_{len(_NAMES)}")


@cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system.
        features = ""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True
    )
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation in progress.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
