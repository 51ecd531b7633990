"""Each sampler with its defaults, as a function from a workload to its draws.

Each imports its own library, since that is part of what a user waits for.
"""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

CHAINS = 4


class Result(NamedTuple):
    """``(chains, draws, ...)`` arrays, and a function that counts gradients after warm-up."""

    draws: dict[str, Any]
    gradients: Callable[[], int | None]


def hams_pyro(workload: Any, draws: int, seed: int, jit_compile: bool | None = None) -> Result:
    import pyro

    from pyro_hams import HAMS

    pyro.set_rng_seed(seed)
    kernel = HAMS(workload.model, jit_compile=jit_compile)
    return _ours(pyro.infer.MCMC(kernel, draws, 500, disable_progbar=True), workload)


def hams(workload: Any, draws: int, seed: int) -> Result:
    from pyro_hams import HAMS, VectorizedMCMC

    kernel = HAMS(workload.model)
    mcmc = VectorizedMCMC(kernel, draws, 1000, num_chains=CHAINS, seed=seed, disable_progbar=True)
    return _ours(mcmc, workload)


def _ours(mcmc: Any, workload: Any) -> Result:
    from pyro_hams import to_arviz

    mcmc.run(*workload.args)
    return Result(
        mcmc.get_samples(group_by_chain=True),
        lambda: int(to_arviz(mcmc, log_likelihood=False).sample_stats["n_steps"].sum()),
    )


def pyro_nuts(workload: Any, draws: int, seed: int, jit_compile: bool = True) -> Result:
    import pyro
    from pyro.infer import MCMC, NUTS

    pyro.set_rng_seed(seed)
    kernel = NUTS(workload.model, jit_compile=jit_compile, ignore_jit_warnings=True)
    mcmc = MCMC(kernel, draws, 500, disable_progbar=True)
    mcmc.run(*workload.args)
    return Result(mcmc.get_samples(group_by_chain=True), lambda: None)


def numpyro_nuts(workload: Any, draws: int, seed: int) -> Result:
    jax, infer = _jax()
    kernel = infer.NUTS(workload.numpyro_model)
    mcmc = infer.MCMC(
        kernel, num_warmup=1000, num_samples=draws, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(seed), *workload.arrays, extra_fields=["num_steps"])
    samples = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    return Result(samples, lambda: int(mcmc.get_extra_fields()["num_steps"].sum()))


def stan_nuts(workload: Any, draws: int, seed: int) -> Result:
    """``workload.stan`` is a program, and a function from the workload's arrays to its data."""
    import stanli

    source, data_of = workload.stan
    model = stanli.Model(stan_code=source, data=data_of(*workload.arrays), fast_math=True)
    fit = model.sample(chains=CHAINS, seed=seed + 1, warmup=1000, samples=draws, refresh=0)
    found = {name: fit.draws(_find_stan_name(name, fit)) for name in workload.sites}
    return Result(found, lambda: int(fit["n_leapfrog__"].sum()))


def _find_stan_name(site: str, fit: Any) -> str:
    """A name that Stan reserves has an underscore after it."""
    return site if site in fit else f"{site}_"


def nutpie_low_rank(workload: Any, draws: int, seed: int) -> Result:
    """nutpie is much quicker on a native density, so it gets the Stan program if there is one."""
    sample = _nutpie_on_stan if hasattr(workload, "stan") else _nutpie_on_jax
    samples, trace = sample(workload, draws, seed)
    return Result(samples, lambda: int(trace.sample_stats["n_steps"].sum()))


def _run_nutpie(density: Any, draws: int, seed: int) -> Any:
    import nutpie

    options = {"draws": draws, "tune": 1000, "chains": CHAINS, "seed": seed + 1}
    return nutpie.sample(density, low_rank_modified_mass_matrix=True, progress_bar=False, **options)


def _nutpie_on_stan(workload: Any, draws: int, seed: int) -> tuple[dict[str, Any], Any]:
    """stanli's library has BridgeStan's interface, so nutpie can call it with no C++ compiler."""
    import stanli
    from nutpie import _lib
    from nutpie.compile_stan import CompiledStanModel

    source, data_of = workload.stan
    program = stanli.stan_to_mir(source, fast_math=True)
    model = stanli.bridgestan_model(mir=program, data=data_of(*workload.arrays))
    library, data = _lib.StanLibrary(model.lib_path), json.loads(model.data)
    density = CompiledStanModel(
        code=source, library=library, data=data, dims=None, _coords=None, model=None
    )
    trace = _run_nutpie(density, draws, seed)
    found = trace.posterior
    return {name: found[_find_stan_name(name, found)] for name in workload.sites}, trace


def _nutpie_on_jax(workload: Any, draws: int, seed: int) -> tuple[dict[str, Any], Any]:
    """JAX compiles the NumPyro model's density, and nutpie calls it through Python."""
    from nutpie.compiled_pyfunc import from_pyfunc

    jax, infer = _jax()
    from jax.flatten_util import ravel_pytree

    model = infer.util.initialize_model(
        jax.random.key(seed), workload.numpyro_model, model_args=workload.arrays
    )
    start, unravel = ravel_pytree(model.param_info.z)
    compiled = jax.jit(jax.value_and_grad(lambda x: -model.potential_fn(unravel(x))))

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        return float(value), np.asarray(gradient)

    density = from_pyfunc(
        start.size,
        lambda: log_density,
        lambda *seeds: lambda x: {"x": np.array(x)},
        [np.dtype("float64")],
        [start.shape],
        ["x"],
    )
    trace = _run_nutpie(density, draws, seed)
    constrain = jax.vmap(jax.vmap(lambda x: model.postprocess_fn(unravel(x))))
    return jax.block_until_ready(constrain(trace.posterior["x"].values)), trace


def _jax() -> tuple[Any, Any]:
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    import jax

    return jax, numpyro.infer


SAMPLERS: dict[str, Callable[..., Result]] = {
    "hams-pyro": hams_pyro,
    "pyro-nuts": pyro_nuts,
    "hams-python": partial(hams_pyro, jit_compile=False),
    "pyro-nuts-python": partial(pyro_nuts, jit_compile=False),
    "hams": hams,
    "numpyro": numpyro_nuts,
    "stan": stan_nuts,
    "nutpie": nutpie_low_rank,
}
RELEASES = {"release": "hams", "release-pyro": "hams-pyro"}  # The same, from another checkout
SAMPLERS |= {name: SAMPLERS[ours] for name, ours in RELEASES.items()}
OURS = ("hams", "hams-pyro", "hams-python")
ONE_CHAIN = ("hams-pyro", "pyro-nuts", "hams-python", "pyro-nuts-python", "release-pyro")
WITHOUT_TORCH = ("numpyro", "stan", "nutpie")
