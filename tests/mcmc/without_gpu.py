"""Generate the kernels of a GPU's step on a machine with no GPU, and run them or build them.

    TRITON_INTERPRET=1 python -m mcmc.without_gpu run CASE FOLDER
    TRITON_INTERPRET=1 python -m mcmc.without_gpu count CASE FOLDER
    python -m mcmc.without_gpu build CASE FOLDER
    TRITON_INTERPRET=1 python -m mcmc.without_gpu programs COUNT FOLDER

The first compares steps in Triton's interpreter with torch's, and the second only generates their
code. Both print the launches of a step as JSON, and leave the sources in the folder. The third
builds those for an H100, and the fourth runs our own kernels on random graphs. Triton chooses its
mode when it is imported, so each needs a new process. They need a CUDA build of torch, but no
driver.
"""

import copy
import json
import random
import re
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import scipy.special
import torch
import triton
import triton.language as tl
from compiler.comparing import append_gradient
from compiler.test_random_graphs import SIZES, random_program
from mcmc import step_cases
from torch._dynamo.device_interface import CudaInterface
from torch._inductor import scheduler
from torch._inductor.codecache import PyCodeCache
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_helpers
from torch._subclasses import FakeTensorMode
from triton.backends.compiler import GPUTarget
from triton.language.extra import libdevice
from triton.runtime import interpreter

from pyro_hams import trees
from pyro_hams.compiler import function
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.backends.triton import runner
from pyro_hams.compiler.backends.triton.codegen import is_supported
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.devices import scale_batch_size
from pyro_hams.mcmc.loops import inductor
from pyro_hams.target import backend, model_potential

CUDA, SM_90 = torch.device("cuda", 0), GPUTarget("cuda", 90, 32)
H100 = SimpleNamespace(
    name="H100",
    major=9,
    minor=0,
    multi_processor_count=132,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=2**36,
    L2_cache_size=50 * 2**20,
    gcnArchName="",
)
KERNEL = re.compile(r"(\w+) = async_compile\.triton\('\w+', '''(.*?)''', device_str='cuda'\)", re.S)
# Inductor's wrapper runs on the CPU once these are replaced.
ON_THE_CPU = {
    "guards._empty_strided_cuda": "guards._empty_strided_cpu",
    "torch.cuda._DeviceGuard(0)": "torch.no_grad()",
    "torch.cuda.set_device(0)": "pass",
    "from torch._C import _cuda_getCurrentRawStream as get_raw_stream": "get_raw_stream = int",
    "device(type='cuda', index=0)": "device('cpu')",
}
NUMPY_NAMES = {"nearbyint": "rint", "lgamma": "gammaln", "pow": "power", "asinh": "arcsinh"}
NUMPY_NAMES |= {"isfinited": "isfinite", "finitef": "isfinite"}
LIBDEVICE = "sqrt rsqrt exp exp2 expm1 log log2 log1p tanh sin cos sinh cosh erf erfc hypot floor"
LIBDEVICE += " ceil trunc isnan isinf signbit copysign fmod"


class Generated(BaseException):
    """This carries a source out of Inductor, past its handlers, before it loads any kernel."""


def pretend_to_have_a_driver():
    triton.runtime.driver.set_active(SimpleNamespace(get_current_target=lambda: SM_90))
    triton_helpers.set_driver_to_gpu = lambda: None


def generate_source(module, arguments):
    """Return what Inductor would write for this graph if its tensors were on an H100."""
    module = copy.deepcopy(module)
    for node in module.graph.nodes:
        node.meta.clear()
        if node.kwargs.get("device") is not None:
            node.update_kwarg("device", CUDA)
    module.recompile()

    def stop(lowering):
        raise Generated(lowering.codegen()[0].value)

    # The first two passes would run operations on the device.
    off = dict.fromkeys(["joint_graph_constant_folding", "shape_padding", "fx_graph_cache"], False)
    with ExitStack() as stack:
        for owner in (torch.cuda, CudaInterface, CudaInterface.Worker):
            stack.enter_context(patch.object(owner, "get_device_properties", lambda *_, **__: H100))
            stack.enter_context(patch.object(owner, "current_device", lambda: 0))
        stack.enter_context(patch.object(scheduler, "has_triton", lambda: True))
        stack.enter_context(patch.object(GraphLowering, "compile_to_module", stop))
        with FakeTensorMode(allow_non_fake_inputs=True):
            fakes = [
                torch.empty_strided(each.shape, each.stride(), dtype=each.dtype, device=CUDA)
                for each in arguments
            ]
        try:
            torch._inductor.compile(module, fakes, options=inductor.choose_options() | off)
        except Generated as generated:
            return generated.args[0]


def count_launches(source):
    """Count Inductor's kernels in a step, and its calls of torch's and of ours."""
    body = source[source.index("def call(") :].partition("\nrunner =")[0]
    calls = re.findall(r"^[^#\n]*?(\.run|extern_kernels\.\w+|torch\.ops\.[\w.]+)\(", body, re.M)
    return sum("reshape" not in call for call in calls)


def load_kernels(source):
    return {name: getattr(PyCodeCache.load(text), name) for name, text in KERNEL.findall(source)}


def give_the_interpreter_a_libdevice():
    def wrap(formula):
        def call(*args):
            found = formula(*(each.handle.data for each in args))
            kind = tl.int1 if found.dtype == bool else args[0].dtype
            return tl.tensor(
                interpreter.TensorHandle(found, kind), tl.block_type(kind, [*found.shape])
            )

        return call

    for name in [*LIBDEVICE.split(), *NUMPY_NAMES]:
        usual = NUMPY_NAMES.get(name, name)
        formula = getattr(np, usual, None) or getattr(scipy.special, usual, lambda x: x**-0.5)
        setattr(libdevice, name, wrap(formula))


def let_the_interpreter_loop_to_a_tensor():
    """Triton 3.6 takes ``int`` of an array of one entry, which NumPy 2.4 refuses."""
    usual = interpreter._patch_lang_tensor

    def patch_tensor(tensor, *others):
        usual(tensor, *others)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    interpreter._patch_lang_tensor = patch_tensor


def interpret(source):
    """Return the step of this source as a function of tensors on the CPU."""
    text = KERNEL.sub("", source)
    for old, new in ON_THE_CPU.items():
        text = text.replace(old, new)
    exec(text, names := {"__name__": "step", **load_kernels(source)})
    return lambda *tensors: names["call"]([*tensors])


def use_backend_of(kind):
    def select(traced, device):
        traced.interpret()
        return backend.select_backend(traced, torch.device(kind))

    model_potential.select_backend = select


def take_steps(name, folder, is_run):
    """Take two of the GPU's steps, or only generate their code, and save the kernels' sources."""
    report, own_kernels, load_kernel = {}, {}, runner.load_kernel

    class Launcher:
        """This notes the types of a kernel's arguments, which building it needs."""

        def __init__(self, text):
            self.text = text

        def __getitem__(self, grid):
            self.grid = grid
            return self

        def __call__(self, *arguments, **options):
            types = [triton.runtime.jit.mangle_type(each) for each in arguments]
            own_kernels[self.text] = types, options
            if is_run:
                load_kernel(self.text)[self.grid](*arguments, **options)

    def compile_step(module, arguments):
        source = generate_source(module, arguments)
        report.update(launches=count_launches(source), seconds=time.time() - began)
        (folder / "step.txt").write_text(source)
        if not is_run:
            raise Generated
        return interpret(source)

    give_the_interpreter_a_libdevice()
    if is_run:
        use_backend_of("mps")
        expected = step_cases.run(step_cases.case(name, "cpu"), 2)
    use_backend_of("cuda")
    inductor.is_cuda, inductor._compile_with_inductor = lambda _: True, compile_step
    runner.load_kernel = Launcher
    function.scale_batch_size = lambda _, on_cpu: scale_batch_size(CUDA, on_cpu)
    case, began = step_cases.case(name, "cpu", chains=3 if is_run else 64), time.time()
    try:
        with np.errstate(all="ignore"):
            found = step_cases.run(case, 2)
        assert case.stepper.target.backend == ("compiled", ""), case.stepper.target.backend
        slack = 1e-9 if torch.get_default_dtype() == torch.float64 else 1e-3
        pair = trees.tensors(found), trees.tensors(expected)
        torch.testing.assert_close(*pair, rtol=slack, atol=slack)
        assert found[1].accepted.any() or case.tuning.length > 1
    except Generated:
        pass
    (folder / "own.json").write_text(json.dumps(own_kernels))
    return report | {"own kernels": len(own_kernels)}


def run_random_programs(seeds):
    """Compare our kernels with torch on random graphs. Return the kinds of node that they held."""
    give_the_interpreter_a_libdevice()
    held = set()
    for seed in seeds:
        choose = random.Random(seed)
        shapes = [choose.choices(SIZES, k=choose.randint(1, 2)) for _ in range(2)]
        rows = [torch.randn(2, *shape) for shape in shapes]
        program = append_gradient(random_program(seed, keeps_all=seed % 4 == 0))
        trace = function.record_trace(program, [each[0] for each in rows])
        with np.errstate(all="ignore"):
            found, expected = (
                kind(trace)(*rows) for kind in (runner.TritonRunner, TorchInterpreter)
            )
        torch.testing.assert_close(found, expected, equal_nan=True, msg=f"Seed {seed}: {{}}".format)
        held |= {node.op for node in toposort(trace.results) if node.args and is_supported(node)}
    return {"held": sorted(held)}


def build_kernels(folder):
    """Compile every saved kernel to machine code for sm_90, and return how many there were."""
    with torch._inductor.config.patch(use_static_cuda_launcher=False):
        kernels = load_kernels((folder / "step.txt").read_text()).values()
        built = [each._precompile_config(each.configs[0]).kernel for each in kernels]
    for text, (types, options) in json.loads((folder / "own.json").read_text()).items():
        kernel = runner.load_kernel(text)
        source = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, types, strict=True)))
        built.append(triton.compile(source, SM_90, options))
    return {"built": sum(each.asm["cubin"].startswith(b"\x7fELF") for each in built)}


if __name__ == "__main__":
    action, name, folder, *dtype = sys.argv[1:]
    torch.set_default_dtype(getattr(torch, *dtype or ["float64"]))
    pretend_to_have_a_driver()
    let_the_interpreter_loop_to_a_tensor()
    folder = Path(folder)
    if action == "programs":
        print(json.dumps(run_random_programs(range(int(name)))))
    elif action == "build":
        print(json.dumps(build_kernels(folder)))
    else:
        print(json.dumps(take_steps(name, folder, is_run=action == "run")))
