"""The folder in which programs are kept between processes.

Nothing here raises: a file that cannot be read or written costs only its compilation.
"""

import hashlib
import os
import re
import tempfile
import time
import zlib
from contextlib import suppress
from pathlib import Path

# The bytes that the folder may hold. Past them, the files unused for longest go.
LIMIT = 1 << 30
_OFF = ("0", "off", "false", "no")
_OURS = re.compile(r"[0-9a-f]{64}\.(script|xla)|writing-\w+\.tmp")
_INTERVAL = 60.0  # seconds between counts of the folder, unless much has been written

_next_count, _written = 0.0, 0


def location() -> Path | None:
    """The folder that ``MDJAX_CACHE`` names, the usual one, or ``None`` if it is turned off."""
    chosen = os.environ.get("MDJAX_CACHE", "")
    if chosen.lower() in _OFF:
        return None
    home = os.environ.get("XDG_CACHE_HOME", "")
    usual = Path(home if os.path.isabs(home) else "~/.cache", "mdjax-programs")
    return Path(chosen if chosen.lower() not in ("", "1", "on", "true", "yes") else usual)


def read(name: str) -> bytes | None:
    """What was stored under a name, if it is whole."""
    with suppress(OSError, RuntimeError, zlib.error):
        if (folder := _private(create=False)) is not None:
            with open(folder / name, "rb") as file:
                content = file.read() if _is_private(os.fstat(file.fileno())) else b""
            if content[:32] == _seal(name, content[32:]):
                with suppress(OSError):
                    os.utime(folder / name)
                return zlib.decompress(content[32:])
    return None


def write(name: str, content: bytes) -> None:
    """Store a file. Other processes see all of it or none."""
    content = zlib.compress(content, 1)
    with suppress(OSError, RuntimeError):
        if (folder := _private(create=True)) is None or len(content) > LIMIT // 8:
            return
        handle, temporary = tempfile.mkstemp(".tmp", "writing-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(name, content) + content)
            os.replace(temporary, folder / name)
        finally:
            Path(temporary).unlink(missing_ok=True)
        _trim(folder, len(content))


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _private(create: bool) -> Path | None:
    """The folder, unless someone else could write to it, and so run code as this user."""
    if (folder := location()) is None:
        return None
    folder = folder.expanduser()
    if create:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o22
    )


def _trim(folder: Path, added: int) -> None:
    global _next_count, _written
    _written += added
    if time.monotonic() < _next_count and _written < LIMIT // 20:
        return
    _next_count, _written, files = time.monotonic() + _INTERVAL, 0, []
    for entry in os.scandir(folder):
        # Another process may be deleting too.
        with suppress(OSError):
            if _OURS.fullmatch(entry.name):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > 0.9 * LIMIT:
            Path(path).unlink(missing_ok=True)
