"""One writer for a run or a study, also on a cluster's file system that has no locks."""

import errno
import os
import platform
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike

# The workers of a killed study take a moment to follow it.
_GRACE_SECONDS = 2.0
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)
# A lease is rewritten this often. Its holder is dead if that stops for long while we watch; the
# file's own time would not do, since the clocks of a cluster differ.
_BEAT_SECONDS = 0.5
_DEAD_SECONDS = 15.0


@contextmanager
def exclusive(lock_file: Path, what: PathLike) -> Iterator[None]:
    """Be the one writer of ``what``. A holder that dies frees the lock."""
    from filelock import FileLock, Timeout

    lock_file.parent.mkdir(parents=True, exist_ok=True)
    if not _can_lock(lock_file):
        with _lease(lock_file.with_name(f"{lock_file.name}.lease"), what):
            yield
        return
    lock = FileLock(lock_file)
    try:
        lock.acquire(timeout=_GRACE_SECONDS)
    except Timeout:
        raise _taken(lock_file, what) from None
    try:
        yield
    finally:
        lock.release()


def _taken(lock_file: Path, what: PathLike) -> UsageError:
    return UsageError(
        f"Another process is writing {what}: it holds {lock_file}. Wait for it to end, or write "
        "somewhere else."
    )


def _can_lock(lock_file: Path) -> bool:
    if os.name != "posix":
        return True
    import fcntl

    with open(lock_file, "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


@contextmanager
def _lease(path: Path, what: PathLike) -> Iterator[None]:
    """Hold a file that only one process can create, and show that we live by rewriting it."""
    holder = f"{platform.node()}\n{os.getpid()}\n{secrets.token_hex(8)}\n".encode()
    while True:
        with suppress(FileExistsError), open(path, "xb") as file:
            file.write(holder)
            break
        _outlive(path, what)
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(OSError), open(path, "r+b") as file:
                if file.read(len(holder)) == holder:
                    file.write(secrets.token_hex(8).encode())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            if path.read_bytes().startswith(holder):
                path.unlink()


def _outlive(path: Path, what: PathLike) -> None:
    """Return once a lease is gone, removing it if its holder is dead. Refuse if that lives."""
    began = time.monotonic()
    with suppress(FileNotFoundError):
        first = path.read_bytes()
        while True:
            content, waited = path.read_bytes(), time.monotonic() - began
            runs_here = _runs_here(content)
            if content != first or runs_here:
                if waited > _GRACE_SECONDS:
                    raise _taken(path, what)
            elif runs_here is False or waited > _DEAD_SECONDS:
                path.unlink()
                return
            time.sleep(_BEAT_SECONDS / 2)


def _runs_here(lease: bytes) -> bool | None:
    """Whether a lease's holder runs on this machine; None if it was on another."""
    try:
        host, pid, *_ = lease.decode().split("\n")
        if host != platform.node():
            return None
        os.kill(int(pid), 0)  # signal 0 only asks whether the process exists
    except ProcessLookupError:
        return False
    except (ValueError, OverflowError, PermissionError):
        return None
    return True
