"""Find the addresses of the functions that native code calls in the C library and in SciPy.

SciPy's Cython modules export theirs as capsules, and a capsule's name is its C signature.
"""

import ctypes
import re
import sys
from functools import cache
from importlib import import_module
from typing import Any

# Each routine has its library and a letter for each argument, which points to a character (c), an
# integer (i) or a real number (r).
_ROUTINES = {
    "gemm": ("blas", "cciiirririrri"),
    "trsm": ("blas", "cccciirriri"),
    "potrf": ("lapack", "cirii"),
    "getrf": ("lapack", "iiriii"),
    "syevd": ("lapack", "ccirirriiii"),
    "getrs": ("lapack", "ciiriirii"),
}
# Cython puts this prefix on the names of SciPy's real types, s and d.
_MODULE_PREFIX = re.compile(r"__pyx_t_\w+?cython_(blas|lapack)_")


@cache
def find_c_function(name: str) -> int | None:
    """Return the address of a function in the C library, or None if it has no such function."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    found = getattr(library, name, None)
    return found and ctypes.cast(found, ctypes.c_void_p).value


@cache
def find_special_function(name: str, arguments: int) -> int:
    """Return the address of a function of ``scipy.special`` on doubles.

    The function takes one more argument, an integer that it ignores.
    """
    exported = import_module("scipy.special.cython_special").__pyx_capi__
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for key, capsule in exported.items():
        is_named = key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if is_named and _get_signature(capsule) == wanted:
            return _get_address(capsule)
    raise LookupError(f"SciPy exports no {name}")


@cache
def find_blas_routine(name: str) -> int:
    """Return the address of a BLAS or LAPACK routine, after checking its signature.

    SciPy may be built for 64-bit integers, and would then read and write beyond our 32-bit ones.
    """
    library, letters = _ROUTINES[name[1:]]
    capsule = import_module(f"scipy.linalg.cython_{library}").__pyx_capi__[name]
    types = {"c": "char", "i": "int", "r": name[0]}
    wanted = f"void ({', '.join(f'{types[letter]} *' for letter in letters)})"
    found = _MODULE_PREFIX.sub("", _get_signature(capsule).decode())
    if found != wanted:
        raise LookupError(f"SciPy's {name} does not take 32-bit integers as expected: {found}")
    return _get_address(capsule)


def _get_signature(capsule: Any) -> bytes:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return prototype(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


def _get_address(capsule: Any) -> int:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _get_signature(capsule))
