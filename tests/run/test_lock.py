"""A checkpoint's lock excludes every other run, and never outlives its holder."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyro_hams.run.checkpoint.lock import DirectoryLock, InUse


def lock_as_earlier_releases_did(file):
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_run_of_an_earlier_release_and_one_of_ours_exclude_each_other(tmp_path):
    with open(tmp_path / "lock", "w") as file:
        lock_as_earlier_releases_did(file)
        with pytest.raises(InUse):
            DirectoryLock(tmp_path)
        assert (tmp_path / "lock").exists()
    ours = DirectoryLock(tmp_path)
    with open(tmp_path / "lock", "w") as file, pytest.raises(BlockingIOError):
        lock_as_earlier_releases_did(file)
    ours.release()


def test_another_thread_can_unlock(tmp_path):
    lock = DirectoryLock(tmp_path)
    with open(tmp_path / "lock") as file, ThreadPoolExecutor(1) as writer:
        writer.submit(lock.release).result()
        lock_as_earlier_releases_did(file)
    assert not os.listdir(tmp_path)


def test_a_second_release_leaves_the_next_runs_lock_alone(tmp_path):
    first = DirectoryLock(tmp_path)
    first.release()
    second = DirectoryLock(tmp_path)
    first.release()
    with pytest.raises(InUse):
        DirectoryLock(tmp_path)
    second.release()


def test_a_lock_on_a_file_that_its_holder_has_just_removed_does_not_count(tmp_path, monkeypatch):
    first, flock = DirectoryLock(tmp_path), fcntl.flock

    def release_the_first_before_locking(*args):
        monkeypatch.undo()
        first.release()
        flock(*args)

    monkeypatch.setattr(fcntl, "flock", release_the_first_before_locking)
    with pytest.raises(InUse):
        DirectoryLock(tmp_path)


HOLDER = """
import os, sys, time
from pathlib import Path
from pyro_hams.run.checkpoint.lock import DirectoryLock
lock = DirectoryLock(Path(sys.argv[1]))
if not os.fork():
    print(os.getpid(), flush=True)
time.sleep(120)
"""


def test_a_dead_run_frees_its_checkpoint_though_its_forked_worker_lives(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        worker = int(holder.stdout.readline())
        try:
            with pytest.raises(InUse):
                DirectoryLock(tmp_path)
            holder.kill()
            holder.wait()
            DirectoryLock(tmp_path).release()
        finally:
            holder.kill()
            os.kill(worker, signal.SIGKILL)


def fail_with(code):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, code):
    monkeypatch.setattr(fcntl, "flock", fail_with(code))
    with pytest.warns(UserWarning, match="cannot lock files"):
        DirectoryLock(tmp_path / "run").release()
    assert not os.listdir(tmp_path)


@pytest.mark.filterwarnings("error")
def test_a_read_only_checkpoint_needs_no_lock_and_removes_none(tmp_path, monkeypatch):
    (tmp_path / "lock").touch()
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", fail_with(errno.EROFS))
        reader = DirectoryLock(tmp_path)
    reader.release()
    assert os.listdir(tmp_path) == ["lock"]
