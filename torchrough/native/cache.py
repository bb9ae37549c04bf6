"""A disk cache of built libraries. Any problem with the cache counts as a miss, and never raises."""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = 32
_OPEN_PLAINLY = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)  # follow no link, and wait for no pipe
MOST_BYTES = 2**27  # some thousands of libraries


def folder() -> Path:
    """The user's private cache folder, created if needed. Raises `OSError` if no private folder is available."""
    chosen = os.environ.get("TORCHROUGH_CACHE_DIR") or _chosen_for_inductor()
    parent = Path(os.path.expanduser(chosen or os.environ.get("XDG_CACHE_HOME") or "~/.cache"))
    if not chosen and not parent.is_absolute():
        raise OSError("the user has no home folder")
    # Use a subfolder, because the chosen folder may be shared and we must not change its permissions.
    path = parent / f"torchrough-{os.geteuid() if _has_owners() else _home_digest()}"
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.lstat()
    if not stat.S_ISDIR(status.st_mode) or (_has_owners() and status.st_uid != os.geteuid()):
        raise PermissionError(f"{path} is not the user's own folder")
    if _has_owners() and status.st_mode & 0o077:
        path.chmod(0o700)
    return path


def read(key: str) -> bytes | None:
    """The entry for `key`, if its checksum is valid and only the user could have written it."""
    with suppress(OSError), open(folder() / key, "rb", opener=_open_plainly) as file:
        status = os.fstat(file.fileno())
        is_private = not _has_owners() or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
        if stat.S_ISREG(status.st_mode) and is_private:
            digest, binary = file.read(_DIGEST_BYTES), file.read()
            if digest == _digest(key, binary):
                with suppress(OSError):
                    os.utime(file.name)  # the time of last use, by which entries are evicted
                return binary
    return None


def write(key: str, binary: bytes) -> None:
    """Write the entry atomically, so that readers never see a partial file."""
    with suppress(OSError):
        place = folder()
        handle, draft = tempfile.mkstemp(dir=place)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(key, binary) + binary)
            os.replace(draft, place / key)
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(place)


def _evict(place: Path) -> None:
    """Deletes the least recently used entries beyond `MOST_BYTES`. Other processes may be doing the same."""
    entries = []
    for path in place.iterdir():
        with suppress(OSError):
            if stat.S_ISREG((status := path.lstat()).st_mode):
                entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _has_owners() -> bool:
    """Windows has access lists instead, by which a folder under the user's home is private already."""
    return hasattr(os, "geteuid")


def _home_digest() -> str:
    return hashlib.sha256(os.fsencode(os.path.expanduser("~"))).hexdigest()[:8]


def _chosen_for_inductor() -> str | None:
    """The user's TORCHINDUCTOR_CACHE_DIR. It ignores the default that Inductor puts there when it is imported."""
    if not (chosen := os.environ.get("TORCHINDUCTOR_CACHE_DIR")):
        return None
    is_default = Path(chosen).name.startswith("torchinductor_") and Path(chosen).parent == Path(tempfile.gettempdir())
    return None if is_default else chosen


def _digest(key: str, binary: bytes) -> bytes:
    return hashlib.sha256(key.encode() + binary).digest()


def _open_plainly(path: str, flags: int) -> int:
    return os.open(path, flags | _OPEN_PLAINLY)
