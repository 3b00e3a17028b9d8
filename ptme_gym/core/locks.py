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
def exclusive(lock_file: Path, what: PathLike, wait: float | None = None) -> Iterator[None]:
    """Be the one writer of ``what``, if it is free within ``wait`` seconds (by default a moment).

    A holder that dies frees the lock.
    """
    from filelock import FileLock, Timeout

    wait = _GRACE_SECONDS if wait is None else wait
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    if not _can_lock(lock_file):
        with _lease(lock_file.with_name(f"{lock_file.name}.lease"), what, wait):
            yield
        return
    lock = FileLock(lock_file)
    try:
        lock.acquire(timeout=wait)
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
def _lease(path: Path, what: PathLike, wait: float) -> Iterator[None]:
    """Hold a file that only one process can create, and show that we live by rewriting it."""
    pid = os.getpid()
    lines = (platform.node(), pid, secrets.token_hex(8), _process_table(), _start_time(pid))
    holder = "".join(f"{line}\n" for line in lines).encode()
    while True:
        with suppress(FileExistsError), open(path, "xb") as file:
            file.write(holder)
            break
        _outlive(path, what, wait)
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


def _outlive(path: Path, what: PathLike, wait: float) -> None:
    """Return once a lease is gone, removing it if its holder is dead. Refuse if that lives.

    A holder that is known to run keeps a lease that is still: it may only be suspended.
    """
    began = changed = time.monotonic()
    with suppress(FileNotFoundError):
        last = path.read_bytes()
        while True:
            content, now = path.read_bytes(), time.monotonic()
            runs_here = _runs_here(content)
            if runs_here or content != last:
                last, changed = content, now
                if now - began > wait:
                    raise _taken(path, what)
            elif runs_here is False or now - changed > _DEAD_SECONDS:
                path.unlink()
                return
            time.sleep(_BEAT_SECONDS / 2)


def _runs_here(lease: bytes) -> bool | None:
    """Whether a lease's holder still runs; None if only the rewriting of the lease can tell.

    A host's name and a process id prove nothing: containers share the one and reuse the other.
    """
    try:
        _, pid, _, table, start_time, *_ = lease.decode().split("\n")
        return _start_time(int(pid)) == start_time if table and table == _process_table() else None
    except ValueError:  # half written, or from an earlier release
        return None


def _process_table() -> str:
    """A name for the processes that this one can see: its boot and namespace. Only Linux has it."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return ""


def _start_time(pid: int) -> str:
    """When a living process began, in the kernel's ticks; empty if there is none."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return "" if state == b"Z" else fields[18].decode()
    return ""
