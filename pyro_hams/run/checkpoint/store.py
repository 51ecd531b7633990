"""Save a run to a directory, and resume it from there. docs/checkpoints.md gives the format.

A save writes its new files first, and then atomically replaces the manifest that counts them. So a
crash at any moment leaves the last complete save. A thread writes the files while sampling goes on,
which is safe because neither a state nor a stored draw is ever changed.

Before a run resumes, its arguments are compared with the saved fingerprint. Its model is compared
by a *probe*: each site's log density at a few saved points.
"""

import contextlib
import json
import os
import secrets
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_hams.errors import CheckpointError, raise_if_interruption, warn
from pyro_hams.model.layout import Conventions
from pyro_hams.model.probes import Probe, describe_differences, probe_around
from pyro_hams.run.checkpoint import files
from pyro_hams.run.checkpoint.fingerprint import digest, fingerprint, matches_fixed_preconditioner
from pyro_hams.run.checkpoint.legacy import upgrades
from pyro_hams.run.checkpoint.lock import LOCK_FILE, DirectoryLock, InUse
from pyro_hams.run.checkpoint.schema import decode, encode
from pyro_hams.run.results import as_arrays
from pyro_hams.run.sampler import Sampler
from pyro_hams.run.state import State
from pyro_hams.run.storage import Storage
from pyro_hams.threads import start_in_thread

FORMAT = "pyro_hams checkpoint"
VERSION = 4
SECONDS_BETWEEN_SAVES = 6.0
_MANIFEST = "manifest.json"
_UNFINISHED = "manifest.json.new"


class Run(NamedTuple):
    """These parts of a vectorized run last from its start to its end.

    Group ``g`` has the sampler ``samplers[g]``, and the slice ``chains[g]`` of all the chains.
    """

    samplers: Sequence[Sampler]
    chains: Sequence[slice]
    storage: Storage
    seed: int


class Checkpoint:
    """This is an open checkpoint. Construction locks the directory and reads any manifest."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser()
        self._last_save = time.monotonic()
        self._warned = False
        self._writing: Future[None] | None = None
        self._one_writer = threading.Lock()
        # If the run ends at these states, it needs no last save.
        self._settled_states: list[State] = []
        if self.path.is_file():
            raise self._make_error("is a file, and a checkpoint is a directory")
        try:
            self._lock = DirectoryLock(self.path)
        except InUse:
            raise self._make_error("is in use by another run, which holds its lock") from None
        try:
            self._manifest = self._read_manifest()
        except BaseException:
            self._lock.release()
            raise

    def get_saved(self, name: str) -> Any:
        """Return an entry of the saved run's fingerprint, or None if nothing is saved."""
        return self._manifest.get("fingerprint", {}).get(name)

    @property
    def conventions(self) -> Conventions:
        """A saved run keeps the conventions that give its latent sites and their coordinates."""
        if not self._manifest.get("saves"):
            return Conventions()
        return Conventions(
            custom_transforms=frozenset(self._manifest["custom_transforms"]),
            checks_sums_in_graph=self._manifest["checks_sums_in_graph"],
        )

    def resume(self, run: Run) -> list[State]:
        """Fill the run's storage and return the saved states, or start a new checkpoint."""
        facts = fingerprint(run.samplers, run.seed, run.storage.saved, digest)
        if self._manifest:
            self._refuse_other_settings(run)
        current = {"format": FORMAT, "version": VERSION, "fingerprint": facts}
        current["custom_transforms"] = sorted(self.conventions.custom_transforms)
        current["checks_sums_in_graph"] = self.conventions.checks_sums_in_graph
        if self._manifest.get("saves"):
            states = self._read_states(run)
            self._read_draws(run, states)
            self._manifest = {**self._manifest, **current}
        else:
            states = [sampler.init_state() for sampler in run.samplers]
            empty = {"run": secrets.randbits(48), "saves": 0, "draws": [0] * len(states)}
            self._manifest = current | empty
            with self._tolerate_write_errors():
                self._write_manifest(self._manifest)
        self._take_probe(run, states[0])
        self._settled_states = list(states)
        return states

    def save_if_due(self, run: Run, states: Sequence[State]) -> None:
        """Start to save the states and the new draws, if it is time to."""
        is_due = time.monotonic() >= self._last_save + SECONDS_BETWEEN_SAVES
        # The probe follows the chains until warm-up ends.
        is_warm = states[0].draws >= run.storage.warmup_steps
        if self._probed_in_warmup and (is_due or is_warm):
            self._take_probe(run, states[0])
        if is_due:
            self._start_saving(run, states)

    def save_last(self, run: Run, states: Sequence[State]) -> None:
        """Start the run's last save, unless it has begun or the chains have not moved.

        This may be called after an error in the model, and so must not run the model.
        """
        if any(a is not b for a, b in zip(states, self._settled_states, strict=True)):
            self._start_saving(run, states)
            self._settled_states = list(states)

    def _start_saving(self, run: Run, states: Sequence[State]) -> None:
        self.wait()
        unsaved = self._collect_unsaved_draws(run, states)
        kept = tuple(state.rewind_window() for state in states)
        unconstrained = {
            f"positions_{group}": sampler.unconstrained_positions(state, None)
            for group, (sampler, state) in enumerate(zip(run.samplers, kept, strict=True))
            if state.reparam
        }
        arguments = kept, as_arrays(unconstrained), self._probe, *unsaved

        def write() -> None:
            # The previous write may still be running, if Ctrl-C came before its future was stored.
            with self._one_writer:
                self._write(*arguments)

        self._writing = start_in_thread(write)
        self._last_save = time.monotonic()

    def close(self) -> None:
        """Return when the last save is on disk, or has failed with a warning, and unlock."""
        try:
            self.wait()
        finally:
            if self._writing is None or self._writing.done():
                self._lock.release()
            else:  # An interrupt cut the wait short.
                self._writing.add_done_callback(lambda _: self._lock.release())

    def wait(self) -> None:
        """Return when the save in progress is on disk, or has failed with a warning."""
        if self._writing is not None:
            with self._tolerate_write_errors():
                self._writing.result()

    def _take_probe(self, run: Run, state: State) -> None:
        """Evaluate each site's log density near the chains, for a resumed run to compare.

        Energies and their rounding errors are smallest where the posterior has its mass, so a
        change to the model shows best there.
        """
        sampler = run.samplers[0]
        self._probe = probe_around(sampler.target.density, sampler.unconstrained_positions(state))
        self._probed_in_warmup = state.draws < run.storage.warmup_steps

    def _collect_unsaved_draws(
        self, run: Run, states: Sequence[State]
    ) -> tuple[list[list], dict[str, np.ndarray]]:
        """Return the draws since the last save, as the header's blocks and their arrays."""
        blocks, storage = [], run.storage
        arrays: dict[str, np.ndarray] = {}
        for group, (state, first) in enumerate(zip(states, self._manifest["draws"], strict=True)):
            for table, columns in storage.read(run.chains[group], first, state.draws).items():
                for name, values in as_arrays(columns).items():
                    if values.shape[1]:
                        key = f"array_{len(arrays)}"
                        blocks.append(
                            [key, group, table, name, storage.find_first_row(table, first)]
                        )
                        arrays[key] = values
        return blocks, arrays

    def _write(
        self,
        states: tuple[State, ...],
        unconstrained: Mapping[str, np.ndarray],
        probe: Probe,
        blocks: list[list],
        draws: Mapping[str, np.ndarray],
    ) -> None:
        """Write the new draws, the states, and last the manifest. This runs in a thread."""
        number, run = self._manifest["saves"] + 1, self._manifest["run"]
        files.write_archive(self.path / f"draws-{number}.npz", run, {"blocks": blocks}, draws)
        description, arrays = encode(states)
        arrays |= unconstrained
        arrays["probe_positions"] = probe.positions
        arrays["probe_terms"] = np.stack(list(probe.terms.values()))
        header = {"states": description, "probed": list(probe.terms)}
        files.write_archive(self.path / f"state-{number}.npz", run, header, arrays)
        manifest = {**self._manifest, "saves": number, "draws": [state.draws for state in states]}
        self._write_manifest(manifest)
        self._manifest = manifest
        for stale in (number - 1, number - 2):  # A crash may have left the one before.
            (self.path / f"state-{stale}.npz").unlink(missing_ok=True)

    def _write_manifest(self, manifest: dict) -> None:
        files.replace_json(self.path / _MANIFEST, self.path / _UNFINISHED, manifest)

    def _read_manifest(self) -> dict[str, Any]:
        if not (self.path / _MANIFEST).exists():
            if set(os.listdir(self.path)) - {_UNFINISHED, LOCK_FILE}:
                raise self._make_error(f"is damaged, or is no checkpoint: it has no {_MANIFEST}")
            return {}
        try:
            manifest = json.loads((self.path / _MANIFEST).read_bytes())
            is_ours, version = manifest["format"] == FORMAT, int(manifest["version"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._make_error(f"is damaged: {_MANIFEST} cannot be read ({error!r})") from error
        if is_ours and version > VERSION:
            raise CheckpointError(
                f"The checkpoint at {self.path} has format version {version}, newer than the "
                f"version {VERSION} that this pyro_hams reads. Upgrade pyro-hams."
            )
        if manifest.pop("checksum", None) != files.checksum(manifest) or not is_ours:
            raise self._make_error(f"is damaged: {_MANIFEST} fails its checksum")
        return upgrades.upgrade_manifest(manifest)

    def _refuse_other_settings(self, run: Run) -> None:
        hash_fn = upgrades.get_digest(self._manifest["version"])
        facts = fingerprint(run.samplers, run.seed, run.storage.saved, hash_fn)
        for name, then in self._manifest["fingerprint"].items():
            if (now := facts[name]) != then:
                raise self._make_error(f"was made with other {name}: {then!r} then, {now!r} now")

    def _read_states(self, run: Run) -> list[State]:
        """Read the states of any version, and raise if the model or preconditioner differs."""
        density, version = run.samplers[0].target.density, self._manifest["version"]
        with self._open_archive(f"state-{self._manifest['saves']}.npz") as (header, stored):
            described, arrays = header["states"], dict(stored)
            probe = upgrades.read_probe(self._manifest, header, arrays)
            states = [
                decode(*upgrades.upgrade_state(version, each, arrays), density.layout.device)
                for each in described
            ]
            if [state.draws for state in states] != self._manifest["draws"]:
                raise ValueError(f"it is not the state that {_MANIFEST} counts")
        if changed := describe_differences(density, probe):
            raise self._make_error(f"was made for another model or other data: {changed} differs")
        for group, (sampler, state) in enumerate(zip(run.samplers, states, strict=True)):
            position = state.chain_state.chains.position
            recovered = upgrades.undo_dropped_reparam(
                version, described[group], arrays, density, position
            )
            if recovered is not None:
                states[group] = sampler.retune_from(state, recovered)
            elif not matches_fixed_preconditioner(state, sampler.job.settings):
                raise self._make_error("was made with other preconditioner values")
            # These positions are in the model's unconstrained coordinates, so they stay valid if
            # the reparameterization changes.
            elif (unconstrained := arrays.get(f"positions_{group}")) is not None:
                states[group] = sampler.resume(state, position.new_tensor(unconstrained))
        return states

    def _read_draws(self, run: Run, states: Sequence[State]) -> None:
        """Copy the draws of every save into the run's storage, and raise if any are missing."""
        storage, device = run.storage, run.samplers[0].layout.device
        # This counts each column's rows up to its first gap.
        filled: dict[tuple[int, str, str], int] = {}
        for save in range(1, self._manifest["saves"] + 1):
            with self._open_archive(f"draws-{save}.npz") as (header, arrays):
                for key, group, table, name, row in header["blocks"]:
                    block = torch.from_numpy(arrays[key]).to(device).transpose(0, 1)
                    storage.tables[table].write(run.chains[group], row, {name: block})
                    if row <= (end := filled.get((group, table, name), 0)):
                        filled[group, table, name] = max(end, row + len(block))
        for group, state in enumerate(states):
            for table, name in storage.list_essential_columns():
                end = filled.get((group, table, name), 0)
                if end < storage.find_first_row(table, state.draws):
                    raise self._make_error(f"is damaged: no file holds row {end} of its {table}")

    @contextlib.contextmanager
    def _open_archive(self, name: str) -> Iterator[tuple[dict, Mapping[str, np.ndarray]]]:
        """Open an archive, and report any failure to read it as a damaged checkpoint."""
        try:
            with files.open_archive(self.path / name, self._manifest["run"]) as content:
                yield content
        except files.UNREADABLE as error:
            raise_if_interruption(error)
            raise self._make_error(f"is damaged: {name} cannot be read ({error})") from error

    @contextlib.contextmanager
    def _tolerate_write_errors(self) -> Iterator[None]:
        """Turn a failure to write, as on a full disk, into one warning so that sampling goes on."""
        try:
            yield
        except OSError as error:
            raise_if_interruption(error)
            if not self._warned:
                self._warned = True
                warn(
                    f"Could not save the checkpoint at {self.path}: {error}. Sampling goes on, "
                    "with every draw in memory, and saving will be tried again."
                )

    def _make_error(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint at {self.path} {cause}. It is left as it is; to start afresh, pass "
            "another checkpoint path."
        )
