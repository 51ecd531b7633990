"""The addresses of functions in the C library and in SciPy."""

import ctypes
import re
import sys
from functools import cache
from importlib import import_module
from typing import Any

# Each argument points to a character, an integer or a real number.
_ROUTINES = {
    "gemm": ("blas", "cciiirririrri"),
    "trsm": ("blas", "cccciirriri"),
    "potrf": ("lapack", "cirii"),
    "getrf": ("lapack", "iiriii"),
    "syevd": ("lapack", "ccirirriiii"),
    "getrs": ("lapack", "ciiriirii"),
}
_MODULE_PREFIX = re.compile(r"__pyx_t_\w+?cython_(blas|lapack)_")  # Of SciPy's types s and d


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
    """A routine of BLAS or LAPACK, if it takes the arguments that native code passes.

    SciPy may be built for 64-bit integers, and would then read and write beyond ours.
    """
    library, letters = _ROUTINES[name[1:]]
    capsule = import_module(f"scipy.linalg.cython_{library}").__pyx_capi__[name]
    types = {"c": "char", "i": "int", "r": name[0]}
    wanted = f"void ({', '.join(f'{types[letter]} *' for letter in letters)})"
    found = _MODULE_PREFIX.sub("", _signature(capsule).decode())
    if found != wanted:
        raise LookupError(f"SciPy's {name} does not take 32-bit integers as expected: {found}")
    return _address(capsule)


def _signature(capsule: Any) -> bytes:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return prototype(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


def _address(capsule: Any) -> int:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _signature(capsule))
