"""A fake GPU, which applies a GPU's rules to the CPU's arithmetic.

It is written in Python, as torch's PrivateUse1 back end. As on CUDA, an operation refuses a mixture
of devices, except for the CPU's scalars in pointwise operations and the CPU's indices. There is no
``numpy()``, and the device has its own generator. With ``float64=False`` it also refuses that
dtype, as Apple's MPS does. It cannot be uninstalled, so it needs a process of its own.

It counts the operations that would launch a kernel, and those that would make the host wait. Its
scatter-adds take their terms in a random order, unless torch is in deterministic mode.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.utils import backend_registration

from pyro_hams.compiler.tracing.recorder import Recorder

NAME = "standin"
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
aten = torch.ops.aten
CpuGenerator = torch.Generator
FACTORIES = (
    "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace "
    "tril_indices triu_indices randperm"
)
TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
TAKE_CPU_SCALARS = {aten.fill_, aten.fill, aten.masked_fill_, aten.index_fill_, *TAKE_CPU_INDICES}
# These make the host wait for values: to return them, to find a shape, or to see whether to raise.
WAITING = (
    "_local_scalar_dense equal allclose is_nonzero nonzero masked_select _unique2 unique_dim "
    "unique_consecutive bincount repeat_interleave _linalg_check_errors _linalg_eigh _linalg_svd"
)
# These come from the list in the manual of ``torch.use_deterministic_algorithms``.
NEVER_DETERMINISTIC = {aten.median.dim, aten.nanmedian.dim, aten.histc.default, aten.put_.default}
FREE = "empty empty_like empty_strided new_empty _unsafe_view"  # These launch no kernel.
COUNTS = Counter()
THREADS = CpuGenerator()


class Module:
    """The device's counterpart of ``torch.cuda``."""

    generator = CpuGenerator()
    has_float64 = True

    def is_available(self):
        return True

    is_initialized = is_available

    def _is_in_bad_fork(self):
        return False

    def current_device(self):
        return 0

    def device_count(self):
        return 1

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_rng_state(self, device=0):
        return self.generator.get_state()

    def set_rng_state(self, state, device=0):
        self.generator.set_state(state)


class Generator(CpuGenerator):
    """Python cannot give a backend a generator of its own, so the CPU's serves for it."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        pass


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held, base=None):
        if held.dtype in (torch.float64, torch.complex128) and not Module.has_float64:
            raise TypeError("Cannot convert a tensor to float64: this device does not support it")
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            held.shape,
            held.stride(),
            held.storage_offset(),
            dtype=held.dtype,
            device=device(),
            storage_size=held.untyped_storage().nbytes(),
        )
        if base is not None and held.untyped_storage() is base.held.untyped_storage():
            torch._functionalize_unsafe_set(self, base)  # The recorder knows a view by its storage.
        self.held = held
        return self

    def tolist(self):
        COUNTS["waits"] += 1
        return self.held.tolist()

    def __format__(self, specification):
        return format(self.held, specification)

    def __repr__(self):
        return f"{self.held} on {NAME}"

    def __reduce_ex__(self, protocol):
        return OnDevice, (self.held,)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **(kwargs or {}))


def device():
    return torch.device(NAME, 0)


def map_tensors(function, tree):
    if isinstance(tree, torch.Tensor):
        return function(tree)
    if type(tree) in (list, tuple):
        return type(tree)([map_tensors(function, branch) for branch in tree])
    return {k: map_tensors(function, v) for k, v in tree.items()} if type(tree) is dict else tree


def refuse_mixture(operation, args, on_host):
    packet = operation.overloadpacket
    scalars_pass = torch.Tag.pointwise in operation.tags or packet in TAKE_CPU_SCALARS
    indices = args[1] if packet in TAKE_CPU_INDICES and isinstance(args[0], OnDevice) else ()
    for tensor in on_host:
        is_written = operation._schema.is_mutable and tensor is args[0]
        is_scalar = scalars_pass and not tensor.dim() and not is_written
        if not (packet is aten.copy_ or is_scalar or any(tensor is index for index in indices)):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {operation} found at least "
                f"two devices, {NAME}:0 and {tensor.device}!"
            )


@contextmanager
def counting():
    """Count the "launches" and the "waits" inside the context, and each operation by its name."""
    before, counts = COUNTS.copy(), Counter()
    yield counts
    counts.update(COUNTS - before)


def count(operation, args, crosses):
    packet = operation.overloadpacket
    indices = args[1] if packet in TAKE_CPU_INDICES else ()
    has_mask = any(index is not None and index.dtype == torch.bool for index in indices)
    COUNTS["waits"] += crosses or has_mask or packet.__name__ in WAITING.split()
    COUNTS["launches"] += not (operation.is_view or packet.__name__ in FREE.split())
    COUNTS[packet.__name__] += 1


def shuffle_scatter_terms(operation, args):
    """Shuffle the terms of a scatter-add, as a GPU's threads would."""
    is_scattered = operation.overloadpacket.__name__.rstrip("_") in ("scatter_add", "index_add")
    if not is_scattered or torch.are_deterministic_algorithms_enabled() or not args[2].dim():
        return args
    base, dim, index, terms = args
    along = dim if index.dim() > 1 else 0
    order = torch.randperm(index.shape[along], generator=THREADS, device="cpu")
    return base, dim, index.index_select(along, order), terms.index_select(dim, order)


def run(operation, *args, **kwargs):
    given, on_host = {}, []

    def unwrap(tensor):
        if not isinstance(tensor, OnDevice):
            on_host.append(tensor)
            return tensor
        given[id(tensor.held)] = tensor
        return tensor.held

    plain_args, plain_kwargs = map_tensors(unwrap, (args, kwargs))
    if on_host:
        refuse_mixture(operation, args, on_host)
    if operation in NEVER_DETERMINISTIC and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{operation} does not have a deterministic implementation")
    leaves = kwargs.get("device") is not None and kwargs["device"].type != NAME
    is_copy_across = bool(on_host) and operation.overloadpacket in (aten.copy_, aten._to_copy)
    if kwargs.get("device") is not None and not leaves:
        plain_kwargs["device"] = torch.device("cpu")
    count(
        operation, args, crosses=leaves or any(tensor.dim() for tensor in on_host) or is_copy_across
    )
    plain_args, tags = shuffle_scatter_terms(operation, plain_args), operation.tags
    if torch.Tag.nondeterministic_seeded in tags and kwargs.get("generator") is None:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(Module.generator.get_state())
            result = operation(*plain_args, **plain_kwargs)
            Module.generator.set_state(torch.get_rng_state())
    else:
        result = operation(*plain_args, **plain_kwargs)
    if leaves or (operation is aten.copy_.default and not isinstance(args[0], OnDevice)):
        return result
    if torch.Tag.inplace_view in tags:  # After squeeze_ and the like, the wrapper's shape follows.
        with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(META):
            operation(*args, **kwargs)
    written = given if operation._schema.is_mutable else {}
    base = next(iter(given.values()), None)
    return map_tensors(lambda t: written[id(t)] if id(t) in written else OnDevice(t, base), result)


META = torch._C.DispatchKey.Meta
LIBRARY = torch.library.Library("aten", "IMPL")


def install(float64):
    Module.has_float64 = float64
    backend_registration._setup_privateuseone_for_python_backend(NAME, Module())
    torch.Generator = Generator
    torch.autograd.set_multithreading_enabled(False)
    # A real device's tensors are of no subclass.
    recorded = Recorder.__torch_dispatch__
    Recorder.__torch_dispatch__ = lambda self, operation, types, *rest: recorded(
        self, operation, [kind for kind in types if kind is not OnDevice], *rest
    )
    for name in FACTORIES.split():
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        LIBRARY.impl(
            name, lambda *a, operation=operation, **k: run(operation, *a, **k), "PrivateUse1"
        )
    # torch.tensor(..., device=...) copies with Python's dispatch turned off.
    LIBRARY.impl(
        "_copy_from", lambda source, to, *_: run(aten.copy_.default, to, source), "PrivateUse1"
    )
    return device()
