"""This module holds ``Kernel``, which checks the shared options and speaks Pyro's protocol.

Pyro's drivers call ``setup``, then ``sample`` for each draw, and at last ``diagnostics`` and
``cleanup``. The kernel passes the work on to a ``Chain``. ``VectorizedMCMC`` calls none of these
methods, and takes the model and the settings from the kernel.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from multiprocessing.context import get_spawning_popen
from typing import Any, Literal

import pyro
import torch
from pyro.infer.autoguide.initialization import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import identity_transform

from pyro_hams.adaptation import settings as checks
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.step_size import Tuner, robbins_monro
from pyro_hams.diagnostics.findings import Diagnosis, warn_about
from pyro_hams.diagnostics.slow_path import SlowPathNotice
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.probes import Probe, probe_around, refuse_another_copy
from pyro_hams.run.job import Job
from pyro_hams.run.kernels.caller import find_calling_driver, find_calling_worker, find_progress_bar
from pyro_hams.run.kernels.chain import Chain, Params
from pyro_hams.run.kernels.potential import (
    AlreadyConstrained,
    NoTransforms,
    PotentialFunction,
    PyroTransforms,
)
from pyro_hams.run.kernels.pyro_driver import wrap_pyro_drivers
from pyro_hams.run.preparation import Source
from pyro_hams.run.progress import keep_moving
from pyro_hams.run.results import (
    RECORD_KEY,
    UNFINISHED_CHECKS,
    draw_seed,
    read_records,
    rebuild_density,
    select_saved_sites,
)
from pyro_hams.run.sampler import Sampler
from pyro_hams.threads import claim_threads


class Kernel(MCMCKernel):
    """A kernel lets Pyro's drivers sample with one scheme.

    With a model, ``sample`` returns constrained values, unlike Pyro's own kernels. Pyro's driver
    keeps one fixed set of transforms, which is wrong for a support that depends on latent sites or
    on new data.
    """

    def __init__(
        self,
        scheme: Scheme,
        model: Callable | None = None,
        potential_fn: Callable | None = None,
        *,
        step_size: float | None = None,
        adapt_step_size: bool = True,
        target_accept_prob: float = 0.7,
        friction: float | Literal["auto", "spectral"] = "auto",
        preconditioner: str | FixedPreconditioner = "auto",
        reparameterize: bool = True,
        steps_per_draw: int | Literal["auto"] = "auto",
        metropolis: bool = True,
        jit_compile: bool | None = None,
        tuner: Tuner = robbins_monro,
        keep_warmup: bool = False,
        keep_momentum: bool = False,
        init_strategy: Callable = init_to_uniform,
        max_plate_nesting: int | None = None,
        transforms: Mapping[str, Transform] | None = None,
        ignore_jit_warnings: bool = False,
        adapt_mass_matrix: bool = True,
        full_mass: bool = False,
        max_tree_depth: int = 10,
        # These control the JIT and the trajectories of Pyro's NUTS and HMC. They are accepted so
        # that scripts for those run unchanged.
        jit_options: Any = None,
        use_multinomial_sampling: bool = True,
        num_steps: int | None = None,
        trajectory_length: float | None = None,
        min_stepsize: float = 1e-10,
        max_stepsize: float = 1e10,
    ) -> None:
        """None of the options needs setting. A bad one raises ``ValueError``.

        Args:
            model: A Pyro model.
            potential_fn: In place of a model, a negative log density of a dict of tensors. It needs
                the driver's ``initial_params``.
            step_size: In preconditioned coordinates: a first guess, or the value if not adapted.
            adapt_step_size: Tune the step size during warm-up.
            target_accept_prob: The mean acceptance probability that tuning aims at. If steps in a
                tail are often rejected, it aims halfway from there to one.
            friction: "auto", "spectral" (the paper's default carryover) or a number.
            preconditioner: The mass matrix: "auto", "identity", "diagonal", "dense", "low_rank",
                "banded" or a ``FixedPreconditioner``.
            reparameterize: Let warm-up non-centre hierarchies, series and latent fields. Draws keep
                the model's own sites and coordinates.
            steps_per_draw: The thinning, as the steps or sweeps behind each draw. "auto" takes at
                most 1,024 steps. A number overrides that limit and ``max_tree_depth``.
            metropolis: False accepts every finite proposal, which is biased.
            jit_compile: None compiles whenever that is safe, and warns if a long run cannot be
                compiled. True warns in any such run. False runs the Python model at every step,
                which is many times slower.
            tuner: The rule for the step size, from a ``TunerState`` and ``Feedback`` to the next
                ``TunerState``.
            keep_warmup: Keep draws from warm-up for ``to_arviz``.
            keep_momentum: Keep each draw's momentum for ``to_arviz``.
            max_tree_depth: As for NUTS, a draw costs at most ``2**max_tree_depth`` gradients.
                Warm-up costs at most ``warmup_steps`` times that, and about 100 more to start.
            init_strategy: As for NUTS.
            max_plate_nesting: As for NUTS.
            transforms: As for NUTS, but it may list only some sites.
            adapt_mass_matrix: False means ``preconditioner="identity"``.
            full_mass: True means ``preconditioner="dense"``.

        So that scripts for NUTS and HMC run unchanged, these are accepted and have no effect:
        ``ignore_jit_warnings``, ``jit_options``, ``use_multinomial_sampling``, ``num_steps``,
        ``trajectory_length``, ``min_stepsize`` and ``max_stepsize``.
        """
        super().__init__()
        if (model is None) == (potential_fn is None):
            raise ValueError("Pass exactly one of model and potential_fn")
        functions = {"tuner": tuner, "init_strategy": init_strategy}
        functions |= {"potential_fn": potential_fn} if model is None else {"model": model}  # type: ignore[dict-item]
        for name, function in functions.items():
            if not callable(function):
                raise ValueError(f"{name} must be callable; got {function!r}")
        if max_plate_nesting is not None:
            checks.validate_count("max_plate_nesting", max_plate_nesting, 0, "None or ")
        if steps_per_draw != "auto":
            steps_per_draw = checks.validate_count(
                "steps_per_draw", steps_per_draw, 1, '"auto" or '
            )
        friction = checks.validate_friction(friction)
        if metropolis and (obstacle := scheme.find_metropolis_obstacle(friction)):  # type: ignore[arg-type]
            raise ValueError(
                f"This setting cannot be Metropolized: {obstacle}. Change it, or pass "
                "metropolis=False for the biased integrator."
            )
        self._settings = Settings(
            scheme=scheme,
            step_size=checks.validate_step_size(step_size, scheme, friction),
            adapt_step_size=checks.validate_flag("adapt_step_size", adapt_step_size),
            target_accept_prob=checks.validate_number(
                "target_accept_prob", target_accept_prob, "between 0 and 1", 1e-6, 1 - 1e-9
            ),
            friction=friction,
            preconditioner=checks.validate_preconditioner(
                preconditioner, adapt_mass_matrix, full_mass
            ),
            steps_per_draw=steps_per_draw,
            metropolis=checks.validate_flag("metropolis", metropolis),
            jit_compile=None
            if jit_compile is None
            else checks.validate_flag("jit_compile", jit_compile),
            tuner=tuner,
            keep_warmup=checks.validate_flag("keep_warmup", keep_warmup),
            keep_momentum=checks.validate_flag("keep_momentum", keep_momentum),
            reparameterize=checks.validate_flag("reparameterize", reparameterize),
            max_tree_depth=checks.validate_count("max_tree_depth", max_tree_depth, 1),
        )
        # None selects this package's uniform initialization, which needs no draw from the prior and
        # widens its range if it must.
        strategy = None if init_strategy is init_to_uniform else init_strategy
        self._source = Source(model, potential_fn, strategy, transforms, max_plate_nesting)
        self.model, self.potential_fn = model, potential_fn
        self.transforms: Mapping[str, Transform] = NoTransforms(
            transforms or {} if model is None else {}
        )
        self._given_params: Mapping[str, Tensor] | None = None
        self._chain: Chain | None = None
        self._step_size = self._settings.step_size
        self._served_energy: Tensor | None = None
        self._home_process = os.getpid()
        self._param_store: Any = None
        self._callers_probe: Probe | None = None
        self._notice = SlowPathNotice(self._settings.jit_compile)

    @property
    def initial_params(self) -> Mapping[str, Tensor] | None:
        """The starting values are set in unconstrained coordinates.

        During a run they are read in the form that ``sample`` returns, which is constrained for a
        model.
        """
        if self._chain is None:
            return self._given_params
        # Pyro's driver keeps the sites that are named here, and fails on one with no entries.
        return {name: value for name, value in self._chain.first.items() if value.numel()}

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor] | None) -> None:
        self._given_params, self._chain = params, None

    @property
    def step_size(self) -> float | None:
        """This is the step size in use, or last used in this process, or else the given one."""
        return self._step_size if self._chain is None else self._chain.state.tuning.step_size

    @property
    def potential_energy(self) -> Tensor | None:
        """This is minus the log density at the last draw, with Jacobians, or None between runs."""
        return self._served_energy if self._chain is None else self._chain.potential_energy

    _potential_energy_last = potential_energy  # Hooks that were written for NUTS read this name.

    def setup(self, warmup_steps: int, /, *args: Any, **kwargs: Any) -> None:
        """Check and trace the model with these arguments, and start a new chain."""
        self._chain = None
        self._forget_transforms()
        driver, worker = find_calling_driver(), find_calling_worker()
        self._refuse_driver_transforms(driver)
        if worker:  # Pyro started this process, which shares the cores with the other chains.
            torch.set_num_threads(1)
        is_other_process = os.getpid() != self._home_process
        if is_other_process and self._param_store and not len(pyro.get_param_store().keys()):
            pyro.get_param_store().set_state(self._param_store)
        notice = None if worker and worker.chain_id else self._notice
        with claim_threads(), keep_moving(bar := find_progress_bar(), "Set-up"):
            job = self._make_job(args, kwargs, warmup_steps, draw_seed())
            chain = Chain(job, notice, bar)
            if self._callers_probe:
                refuse_another_copy(chain.sampler.target.density, self._callers_probe)
            if hasattr(self, "save_params"):
                chain.saved = saved = select_saved_sites(chain.sampler.layout, self.save_params)
                self.save_params: list[str] = [name for name in saved if chain.first[name].numel()]
            if notice:
                draws = warmup_steps + getattr(worker or driver, "num_samples", 0)
                draws *= getattr(worker or driver, "num_chains", 1)
                position = chain.sampler.starts
                notice.before_run(
                    chain.sampler.target, position, draws, job.settings.steps_per_draw
                )
        self._expose_potential_fn(chain.sampler)
        self._chain = chain

    def sample(self, params: Mapping[str, Tensor]) -> Params:
        """Return the next draw. If ``params`` is not the last draw, the chain first moves there."""
        return self._require_chain().next_draw(params)

    def logging(self) -> dict[str, str] | None:
        return None if self._chain is None else self._chain.status

    def diagnostics(self) -> dict[str, Any]:
        """Check the chain's draws, warn about any problem, and return the chain's report."""
        if self._chain is None:
            return {}
        # Pyro's driver calls this before it stores the draws, so Ctrl-C must not escape from here,
        # or they would be lost.
        findings: tuple[Diagnosis, ...] = (UNFINISHED_CHECKS,)
        try:
            with claim_threads():
                findings = self._chain.check_draws()
                return self._report(findings)
        except KeyboardInterrupt:
            with claim_threads():
                return self._report(findings)

    def _report(self, findings: tuple[Diagnosis, ...]) -> dict[str, Any]:
        report = self._require_chain().record(findings).diagnostics()
        warn_about(findings, "this chain")
        return report

    def cleanup(self) -> None:
        self._step_size, self._chain = self.step_size, None
        if self.model is not None:
            self._given_params = None  # They belong to the driver, which sets them for each chain.

    def _expose_potential_fn(self, sampler: Sampler) -> None:
        """Give the kernel a ``potential_fn`` for its model, as NUTS has after ``setup``."""
        if isinstance(density := sampler.target.density, ModelDensity):
            self.potential_fn = PotentialFunction(density)

    def _expose_transforms(self, driver: Any, has_hook: bool) -> None:
        """Give a finished driver the transforms that suit ``potential_fn``, as NUTS does.

        The kernel keeps the identity if a hook may have collected constrained values to pass to it.
        """
        reports = driver._diagnostics
        if self.model is None or not (
            reports and all(each and RECORD_KEY in each for each in reports)
        ):
            return
        density, position = rebuild_density(driver, read_records(driver)[0].group)
        self.potential_fn = PotentialFunction(density)
        driver.transforms = PyroTransforms(density, position)
        if not has_hook:
            self.transforms = driver.transforms

    def _forget_transforms(self, driver: Any = None) -> None:
        """Go back to the identity, since the draws of a run are constrained already."""
        if isinstance(self.transforms, PyroTransforms):
            self.transforms = NoTransforms()
        if isinstance(getattr(driver, "transforms", None), PyroTransforms):
            driver.transforms = None

    def _require_chain(self) -> Chain:
        if self._chain is None:
            raise RuntimeError("Call setup(warmup_steps, *args, **kwargs) before sample()")
        return self._chain

    def _make_job(
        self, args: tuple, kwargs: Mapping[str, Any], warmup_steps: int, seed: int
    ) -> Job:
        given = [self._given_params] if self._given_params else None
        return Job(self._source, self._settings, args, kwargs, given, 1, warmup_steps, seed)

    def _refuse_driver_transforms(self, driver: Any) -> None:
        """Reject ``MCMC(..., transforms=...)``, which would constrain the draws a second time."""
        transforms = getattr(driver, "transforms", None) or {}
        identities = identity_transform, AlreadyConstrained()
        if self.model is not None and any(t not in identities for t in transforms.values()):
            raise ValueError(
                "Pass transforms to the kernel and not to MCMC: with a model, the kernel's draws "
                "are already constrained."
            )

    def _make_worker_probe(self) -> Probe | None:
        """Evaluate the density at a few points, if Pyro's driver is now spawning a chain's process.

        The spawned process imports the model afresh, and checks its copy against these values. A
        forked chain needs no check, since it is a copy of this process that was made during the
        same ``run``.
        """
        driver = find_calling_driver() if get_spawning_popen() else None
        if driver is None or driver.kernel is not self:
            return None
        self._refuse_driver_transforms(driver)
        job = self._make_job(driver._args, driver._kwargs, 0, 0)
        sampler = Sampler(job._replace(settings=replace(job.settings, jit_compile=False)))
        return probe_around(sampler.target.density, sampler.starts[:1])

    def __getstate__(self) -> dict[str, Any]:
        probe = self._make_worker_probe()
        # A spawned worker starts with an empty parameter store, and would initialize each
        # pyro.param anew.
        store = pyro.get_param_store().get_state()
        reset: dict[str, Any] = {"_chain": None, "potential_fn": self._source.potential_fn}
        if isinstance(self.transforms, PyroTransforms):
            reset["transforms"] = NoTransforms()
        return {**vars(self), **reset, "_param_store": store, "_callers_probe": probe}


wrap_pyro_drivers(Kernel)
