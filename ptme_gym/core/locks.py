"""One writer for a run or a study, also on a cluster's file system that has no locks."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import PathLike

#: How long to wait for a few colleagues' commands, each of which may fit a model.
COLLEAGUE_SECONDS = 600.0
# The workers of a killed study take a moment to follow it.
_GRACE_SECONDS = 2.0
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)
# A lease's holder counts as dead once it has not renewed it for this long.
_LEASE_SECONDS = 15.0
# A lock file is empty, and whoever may write beside it must be able to take it.
_FOR_ALL = 0o666


@contextmanager
def exclusive(lock_file: Path, what: PathLike, wait: float | None = None) -> Iterator[None]:
    """Be the one writer of ``what``, if it is free within ``wait`` seconds (by default a moment).

    A holder that dies frees the lock.
    """
    import filelock

    wait = _GRACE_SECONDS if wait is None else wait
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    lock: filelock.BaseFileLock
    if _can_lock(lock_file):
        lock = filelock.FileLock(lock_file, mode=_FOR_ALL)
    else:
        lock = filelock.SoftFileLease(f"{lock_file}.lease", lease_duration=_LEASE_SECONDS)
        wait += _LEASE_SECONDS
    try:
        lock.acquire(timeout=wait)
    except filelock.Timeout:
        raise UsageError(
            f"Another process is writing {what}: it holds {lock.lock_file}. Wait for it to end, or "
            "write somewhere else."
        ) from None
    try:
        yield
    finally:
        lock.release()


def lock_file_of(path: Path) -> Path:
    """The lock of a file, by whatever link it is reached."""
    real = path.resolve()
    return real.with_name(f".{real.name}.lock")


def _can_lock(lock_file: Path) -> bool:
    """Whether the file system has ``flock``. A free lock that we may not take is removed."""
    if os.name != "posix":
        return True
    import fcntl

    descriptor = os.open(lock_file, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, _FOR_ALL)
    try:
        with suppress(OSError):
            os.fchmod(descriptor, _FOR_ALL)
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        if not os.access(lock_file, os.W_OK, effective_ids=True):
            lock_file.unlink()
    except OSError as error:
        return error.errno not in _NO_LOCKS
    finally:
        os.close(descriptor)
    return True
