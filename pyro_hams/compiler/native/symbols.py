"""The addresses of functions in the C library and in SciPy."""

import ctypes
import sys
from functools import cache
from importlib import import_module
from typing import Any


@cache
def c_function(name: str) -> int | None:
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    found = getattr(library, name, None)
    return found and ctypes.cast(found, ctypes.c_void_p).value


@cache
def special_function(name: str, arguments: int) -> int:
    """SciPy's form for doubles. It takes one more argument, an integer that it ignores."""
    exported = import_module("scipy.special.cython_special").__pyx_capi__
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for key, capsule in exported.items():
        is_named = key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if is_named and _signature(capsule) == wanted:
            return _address(capsule)
    raise LookupError(f"SciPy exports no {name}")


@cache
def linear_algebra(name: str) -> int:
    kind = "blas" if name[1:] in ("gemm", "trsm") else "lapack"
    return _address(import_module(f"scipy.linalg.cython_{kind}").__pyx_capi__[name])


def _signature(capsule: Any) -> bytes:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return prototype(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


def _address(capsule: Any) -> int:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _signature(capsule))
