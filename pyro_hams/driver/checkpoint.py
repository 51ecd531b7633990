"""A run on disk. docs/checkpoints.md gives the format.

New files are written first, and then the manifest that names them is replaced in one step. A
crash at any moment so leaves the last complete save. A thread writes them while sampling goes on,
which is safe because neither a state nor a stored draw is ever changed.
"""

import contextlib
import json
import os
import time
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from pyro_hams.driver.storage import Storage
from pyro_hams.errors import CheckpointError
from pyro_hams.results import as_arrays
from pyro_hams.sampler import Sampler, State
from pyro_hams.serialising import decode, encode

FORMAT = "pyro_hams checkpoint"
VERSION = 1
SECONDS_BETWEEN_SAVES = 6.0
_MANIFEST = "manifest.json"
_UNFINISHED = "manifest.json.new"
_PROBE = ("probe_position", "probe_energy")
_UNREADABLE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    RuntimeError,
    AttributeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Checkpoint:
    """Opening reads the manifest, if there is one. Nothing is written before ``save``."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser()
        self._manifest = self._read_manifest()
        self._last_save = time.monotonic()
        self._warned = False
        self._writing: Future[None] | None = None

    def stored(self, name: str) -> Any:
        """A fact from the fingerprint of the saved run, or None if nothing is saved."""
        return self._manifest and self._manifest["fingerprint"][name]

    def resume(
        self,
        fingerprint: Mapping[str, Any],
        samplers: Sequence[Sampler],
        storage: Storage,
        chains: Sequence[slice],
    ) -> list[State]:
        """Fill ``storage`` and return the saved states, or start a new checkpoint."""
        if self._manifest is None:
            states = [sampler.initial_state() for sampler in samplers]
            position = states[0].walk.chains.position[:1]
            energy = samplers[0].target.python.energy(position)
            self._probe = {"probe_position": position, "probe_energy": energy}
            self._manifest = {"format": FORMAT, "version": VERSION, "fingerprint": fingerprint}
            self._manifest |= {"saves": 0, "draws": [0] * len(states)}
            self.path.mkdir(parents=True, exist_ok=True)
            with self._surviving_a_full_disk():
                self._write_manifest(self._manifest)
            return states

        for name, saved in self._manifest["fingerprint"].items():
            if (now := fingerprint[name]) != saved:
                raise self._refusal(f"was made with other {name}: {saved!r} then, {now!r} now")
        if not self._manifest["saves"]:
            self._manifest = None
            return self.resume(fingerprint, samplers, storage, chains)
        device = samplers[0].layout.device
        with self._reading(f"state-{self._manifest['saves']}.npz") as (header, arrays):
            states = list(decode(header["states"], arrays, device))
            self._probe = {k: torch.from_numpy(arrays[k]).to(device) for k in _PROBE}
        self._refuse_another_model(samplers[0], states[0])
        for save in range(1, self._manifest["saves"] + 1):
            with self._reading(f"draws-{save}.npz") as (header, arrays):
                for key, group, table, name, row in header["blocks"]:
                    block = torch.from_numpy(arrays[key]).to(device).transpose(0, 1)
                    storage.tables[table].write(chains[group], row, {name: block})
        return states

    def save(
        self, states: Sequence[State], storage: Storage, chains: Sequence[slice], force: bool
    ) -> None:
        """Start to save the states and the new draws, if it is time to or ``force``."""
        if force or time.monotonic() >= self._last_save + SECONDS_BETWEEN_SAVES:
            self.wait()
            unsaved = self._unsaved_draws(states, storage, chains)
            writer = ThreadPoolExecutor(1)
            self._writing = writer.submit(self._write, tuple(states), *unsaved)
            writer.shutdown(wait=False)
            self._last_save = time.monotonic()

    def wait(self) -> None:
        """Return when the last save is on disk, or has failed with a warning."""
        if self._writing is not None:
            with self._surviving_a_full_disk():
                self._writing.result()

    def _unsaved_draws(
        self, states: Sequence[State], storage: Storage, chains: Sequence[slice]
    ) -> tuple[list[list], dict[str, np.ndarray]]:
        assert self._manifest is not None
        blocks = []
        arrays: dict[str, np.ndarray] = {}
        for group, (state, first) in enumerate(zip(states, self._manifest["draws"], strict=True)):
            for table, columns in storage.read(chains[group], first, state.draws).items():
                for name, values in as_arrays(columns).items():
                    if values.shape[1]:
                        key = f"array_{len(arrays)}"
                        blocks.append([key, group, table, name, storage.first_row(table, first)])
                        arrays[key] = values
        return blocks, arrays

    def _write(
        self, states: tuple[State, ...], blocks: list[list], arrays: Mapping[str, np.ndarray]
    ) -> None:
        assert self._manifest is not None
        number = self._manifest["saves"] + 1
        self._write_arrays(f"draws-{number}.npz", {"blocks": blocks}, arrays)
        description, tensors = encode(states)
        state_file = f"state-{number}.npz"
        self._write_arrays(state_file, {"states": description}, tensors | as_arrays(self._probe))
        manifest = {**self._manifest, "saves": number, "draws": [state.draws for state in states]}
        self._write_manifest(manifest)
        self._manifest = manifest
        for stale in (number - 1, number - 2):  # A crash may have left the one before.
            (self.path / f"state-{stale}.npz").unlink(missing_ok=True)

    def _write_arrays(self, name: str, header: dict, arrays: Mapping[str, np.ndarray]) -> None:
        text = json.dumps({**header, "file": name, "run": self._run_checksum()}).encode()
        with _written_to_disk(self.path / name) as file:
            np.savez(file, header=np.frombuffer(text, dtype=np.uint8), **arrays)  # type: ignore[arg-type]

    def _write_manifest(self, manifest: dict) -> None:
        with _written_to_disk(self.path / _UNFINISHED) as file:
            file.write(json.dumps({**manifest, "checksum": _checksum(manifest)}, indent=1).encode())
        os.replace(self.path / _UNFINISHED, self.path / _MANIFEST)

    def _read_manifest(self) -> dict | None:
        if self.path.is_file():
            raise self._refusal("is a file, and a checkpoint is a directory")
        if not (self.path / _MANIFEST).exists():
            if self.path.exists() and set(os.listdir(self.path)) - {_UNFINISHED}:
                raise self._refusal(f"is damaged, or is no checkpoint: it has no {_MANIFEST}")
            return None
        try:
            manifest = json.loads((self.path / _MANIFEST).read_bytes())
            is_ours, version = manifest["format"] == FORMAT, int(manifest["version"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"is damaged: {_MANIFEST} cannot be read ({error!r})") from error
        if is_ours and version > VERSION:
            raise CheckpointError(
                f"The checkpoint at {self.path} has format version {version}, newer than the "
                f"version {VERSION} that this pyro_hams reads. Upgrade pyro-hams."
            )
        if manifest.pop("checksum", None) != _checksum(manifest) or not is_ours:
            raise self._refusal(f"is damaged: {_MANIFEST} fails its checksum")
        return manifest

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[tuple[dict, Mapping[str, np.ndarray]]]:
        try:
            with open(self.path / name, "rb") as file, np.load(file, allow_pickle=False) as arrays:
                if arrays.zip.testzip() is not None:
                    raise ValueError("it fails its checksum")
                header = json.loads(arrays["header"].tobytes())
                if (header["file"], header["run"]) != (name, self._run_checksum()):
                    raise ValueError("it belongs elsewhere")
                yield header, arrays
        except _UNREADABLE as error:
            raise self._refusal(f"is damaged: {name} cannot be read ({error})") from error

    def _refuse_another_model(self, sampler: Sampler, state: State) -> None:
        position, saved = (self._probe[key] for key in _PROBE)
        rounding = max(torch.finfo(latent.dtype).eps for latent in sampler.layout.latents)
        energy, chains = sampler.target.python.energy(position), state.walk.chains
        same = torch.allclose(energy, saved, rtol=max(4 * rounding, 1e-10), atol=1e-10)
        if not same or not sampler.target.agrees(chains.position[:4], chains.potential[:4]):
            raise self._refusal("was made for another model or other data: the density differs")

    @contextlib.contextmanager
    def _surviving_a_full_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"Could not save the checkpoint at {self.path}: {error}. Sampling goes on, "
                    "with every draw in memory, and saving will be tried again.",
                    stacklevel=2,
                )

    def _run_checksum(self) -> int:
        assert self._manifest is not None
        return _checksum(self._manifest["fingerprint"])

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint at {self.path} {cause}. It is left as it is; to start afresh, pass "
            "another checkpoint path."
        )


@contextlib.contextmanager
def _written_to_disk(path: Path) -> Iterator[IO[bytes]]:
    try:
        with open(path, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with contextlib.suppress(OSError):
            path.unlink()  # Give a full disk its space back.
        raise


def _checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
