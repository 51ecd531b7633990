"""A GPU's rules on the CPU's arithmetic: torch's spare backend, written in Python.

As on CUDA, an operation refuses a mixture of devices, but for the CPU's scalars in pointwise
operations and its indices; there is no ``numpy()``; and the device has its own generator. With
``float64=False`` it also refuses that dtype, as Apple's MPS does. Installing it is for good, so
it needs a process of its own.
"""

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"
aten = torch.ops.aten
CpuGenerator = torch.Generator
FACTORIES = (
    "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace "
    "tril_indices triu_indices randperm"
)
TAKE_CPU_SCALARS = {aten.fill_, aten.fill, aten.masked_fill_, aten.index_fill_, aten.index_put_}
TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Module:
    """What ``torch.cuda`` is to CUDA."""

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
    """Python cannot give a backend a generator of its own, so this one only says where it is."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.is_on_device = torch.device(device).type == NAME


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128) and not Module.has_float64:
            raise TypeError("Cannot convert a tensor to float64: this device does not support it")
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=device()
        )
        self.held = held
        return self

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return f"{self.held} on {NAME}"

    def __reduce_ex__(self, protocol):
        return OnDevice, (self.held,)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **(kwargs or {}))


def device():
    return torch.device(NAME, 0)


def refuse_mixture(operation, args, kwargs):
    if operation.overloadpacket is aten.copy_:
        return
    if operation.overloadpacket in TAKE_CPU_INDICES and isinstance(args[0], OnDevice):
        args = (args[0], *args[2:])
    scalars_pass = torch.Tag.pointwise in operation.tags or operation.overloadpacket in (
        TAKE_CPU_SCALARS | TAKE_CPU_INDICES
    )
    for tensor in tree_leaves((args, kwargs)):
        if isinstance(tensor, torch.Tensor) and not isinstance(tensor, OnDevice):
            is_written = operation._schema.is_mutable and tensor is args[0]
            if tensor.dim() or is_written or not scalars_pass:
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but {operation} found at "
                    f"least two devices, {NAME}:0 and {tensor.device}!"
                )


def run(operation, *args, **kwargs):
    refuse_mixture(operation, args, kwargs)
    leaves = kwargs.get("device") is not None and kwargs["device"].type != NAME
    if kwargs.get("device") is not None and not leaves:
        kwargs["device"] = torch.device("cpu")
    given = {id(t.held): t for t in tree_leaves((args, kwargs)) if isinstance(t, OnDevice)}
    plain_args, plain_kwargs = tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
    with torch.device("cpu"):
        if torch.Tag.nondeterministic_seeded in operation.tags:
            with torch.random.fork_rng(devices=[]):
                torch.set_rng_state(Module.generator.get_state())
                result = operation(*plain_args, **plain_kwargs)
                Module.generator.set_state(torch.get_rng_state())
        else:
            result = operation(*plain_args, **plain_kwargs)
    if leaves or (operation.overloadpacket is aten.copy_ and not isinstance(args[0], OnDevice)):
        return result
    if torch.Tag.inplace_view in operation.tags:  # Such as squeeze_: the wrapper's shape follows.
        with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(META):
            operation(*args, **kwargs)
    written = given if operation._schema.is_mutable else {}
    return tree_map_only(
        torch.Tensor, lambda t: written[id(t)] if id(t) in written else OnDevice(t), result
    )


META = torch._C.DispatchKey.Meta
LIBRARY = torch.library.Library("aten", "IMPL")


def install(float64):
    Module.has_float64 = float64
    _setup_privateuseone_for_python_backend(NAME, Module())
    torch.Generator = Generator
    torch.autograd.set_multithreading_enabled(False)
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
