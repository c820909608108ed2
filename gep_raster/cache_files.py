"""Files that cache compiled code. Each starts with a checksum of its key and its content."""

import contextlib
import hashlib
from pathlib import Path


def read_cache_file(path: Path, key: bytes) -> bytes | None:
    """Return the content of a file, or None if it is absent, is damaged, or was written with another key."""
    with contextlib.suppress(OSError):
        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum == _checksum(key, content):
            return content
    return None


def write_cache_file(path: Path, key: bytes, content: bytes) -> None:
    path.write_bytes(_checksum(key, content) + b"\n" + content)


def _checksum(key: bytes, content: bytes) -> bytes:
    return hashlib.sha256(key + content).hexdigest().encode()
