"""Identifies files by their content, and notices a file that changes during a run.

Every byte is hashed, because an edit can keep a file's size and its time. The hashing runs on other threads.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from isal import isal_zlib

from gep_raster.manifest import Fingerprint

_SAMPLE_BYTES = 2**20
_SAMPLES = 32
_LARGE_FILE_BYTES = _SAMPLE_BYTES * _SAMPLES
_HASH_BUFFER_BYTES = 2**22  # A thread waits for the GIL after each buffer, so a small one would be slow.
_CHECKSUM_BUFFER_BYTES = 2**20  # This fits in the CPU's cache.
_CHECKSUM_PART_BYTES = 2**24
_THREADS = 2  # More threads would make a hard disk slower.

# While a GIS has a GeoPackage open, the saved edits are only in this file. It is empty if there are none.
_GEOPACKAGE_LOG = "-wal"
# Each of these follows the whole name of a raster, or replaces its suffix. The longer ones come first.
_SIDECAR_SUFFIXES = (
    *(".aux.xml", ".vat.dbf", ".vat.cpg", ".aux", ".prj", ".msk", ".hdr"),
    *(".tfw", ".tifw", ".tiffw", ".wld"),
    _GEOPACKAGE_LOG,
)


class _Stamp(NamedTuple):
    """What the file system records about one version of a file."""

    size: int
    modified_ns: int
    changed_ns: int
    """Programs cannot set this time. On Windows, it is the time at which the file was created."""


class _Hash(NamedTuple):
    sha256: str
    stamp: _Stamp | None
    """The stamp that the file had when all of it had been read."""


class FileHashes:
    """Hashes each file of one command once. Make it before the command opens any file."""

    def __init__(self) -> None:
        self._created_ns = time.time_ns()
        self._pool = ThreadPoolExecutor(_THREADS, "hash")
        self._cancelled = threading.Event()
        self._stamps: dict[Path, _Stamp | None] = {}
        self._changed_while_planning: set[Path] = set()
        self._hashes: dict[Path, Future[_Hash]] = {}
        self._sidecars_by_folder: dict[Path, dict[str, list[Path]]] = {}

    def watch(self, paths: Iterable[Path]) -> None:
        """Record the present state of some files, so that `has_changed` can compare with it."""
        for path in paths:
            if path in self._stamps:
                continue
            stamp = _stamp_of(path)
            self._stamps[path] = stamp
            if stamp and self._created_ns < max(stamp.modified_ns, stamp.changed_ns) <= time.time_ns():
                self._changed_while_planning.add(path)

    def start(self, paths: Iterable[Path]) -> None:
        """Watch some files, and start to hash them."""
        for path in paths:
            if path not in self._hashes:
                self.watch([path])
                self._hashes[path] = self._pool.submit(self._hash, path)

    @property
    def is_ready(self) -> bool:
        """Whether every file that was started has its hash."""
        return all(future.done() for future in reversed(self._hashes.values()))

    def sha256(self, path: Path) -> str:
        self.start([path])
        return self._hashes[path].result().sha256

    def fingerprint(self, path: Path) -> Fingerprint:
        """Return what the manifest records. A large file has its `sha256` only if its hashing was started."""
        self.watch([path])
        stamp = self._stamps[path]
        if stamp is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        record = Fingerprint(path=str(path.absolute()), bytes=stamp.size, modified_ns=stamp.modified_ns)
        is_large = stamp.size > _LARGE_FILE_BYTES
        if path in self._hashes or not is_large:
            record["sha256"] = self.sha256(path)
        if is_large:
            record["sha256_of_samples"] = _hash_of_samples(path, stamp.size)
        return record

    def start_small(self, paths: Iterable[Path]) -> None:
        """Watch some files, and start to hash those that a fingerprint always hashes whole."""
        for path in paths:
            self.watch([path])
            stamp = self._stamps[path]
            if stamp and stamp.size <= _LARGE_FILE_BYTES:
                self.start([path])

    def has_changed(self, path: Path) -> bool:
        """Return whether a watched file may have changed since the command began. Touching it counts."""
        return path in self._changed_while_planning or _stamp_of(path) != self._stamps[path]

    def has_new_content(self, path: Path) -> bool:
        """Return whether a file has changed since it was first watched, unless it is known to be only touched."""
        if _stamp_of(path) == self._stamps[path]:
            return False
        if path not in self._hashes:
            return True
        try:
            first = self._hashes[path].result()
            return first.stamp != self._stamps[path] or first.sha256 != self._hash(path).sha256
        except OSError:
            return True

    def sidecars(self, path: Path) -> list[Path]:
        """Return the files beside an input that can change how it is read, whether or not its reader uses them."""
        if path.parent not in self._sidecars_by_folder:
            self._sidecars_by_folder[path.parent] = _sidecars_in(path.parent)
        by_owner = self._sidecars_by_folder[path.parent]
        owners = dict.fromkeys([path.name.lower(), path.stem.lower()])
        return [sidecar for owner in owners for sidecar in by_owner.get(owner, ())]

    @contextlib.contextmanager
    def cancelled_on_error(self) -> Iterator[None]:
        """Stop hashing if the block fails, so that the process can end at once."""
        try:
            yield
        except BaseException:
            self._cancelled.set()
            self._pool.shutdown(cancel_futures=True)
            raise

    def _hash(self, path: Path) -> _Hash:
        digest = hashlib.sha256()
        with path.open("rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            buffer = memoryview(bytearray(min(size + 1, _HASH_BUFFER_BYTES)))
            while count := file.readinto(buffer):
                if self._cancelled.is_set():
                    raise CancelledError
                digest.update(buffer[:count])
        return _Hash(digest.hexdigest(), _stamp_of(path))


def fingerprint(path: Path, whole: bool = False) -> Fingerprint:
    """Return a file's size, time and SHA-256. Above 32 MB, samples are hashed, and all bytes only if `whole`."""
    hashes = FileHashes()
    with hashes.cancelled_on_error():
        if whole:
            hashes.start([path])
        return hashes.fingerprint(path)


def checksum(path: Path) -> str:
    """Return a checksum of every byte of a result file, or an empty text if the file cannot be read.

    It is made from the CRC-32 of each 16 MB. That is several times as fast as SHA-256, which matters because the maps
    of a run are far larger than its inputs.
    """

    def crc_of_part(start: int) -> int:
        crc = 0
        buffer = memoryview(bytearray(_CHECKSUM_BUFFER_BYTES))
        with path.open("rb") as file:
            file.seek(start)
            for _ in range(_CHECKSUM_PART_BYTES // _CHECKSUM_BUFFER_BYTES):
                count = file.readinto(buffer)
                if not count:
                    break
                crc = isal_zlib.crc32(buffer[:count], crc)
        return crc

    try:
        size = path.stat().st_size
        with ThreadPoolExecutor(_THREADS) as pool:
            crcs = list(pool.map(crc_of_part, range(0, size, _CHECKSUM_PART_BYTES)))
    except OSError:
        return ""
    return hashlib.sha256(repr((size, crcs)).encode()).hexdigest()


def _stamp_of(path: Path) -> _Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return _Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _is_empty(path: Path) -> bool:
    stamp = _stamp_of(path)
    return stamp is None or stamp.size == 0


def _hash_of_samples(path: Path, size: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for sample in range(_SAMPLES):
            file.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def _sidecars_in(folder: Path) -> dict[str, list[Path]]:
    """Return the sidecars in a folder, by the name of their raster in lower case."""
    by_owner = defaultdict(list)
    try:
        names = sorted(entry.name for entry in os.scandir(folder) if entry.is_file())
    except OSError:  # A folder may allow its files to be read, but not to be listed.
        return {}
    for name in names:
        lower_case = name.lower()
        if lower_case.endswith(_GEOPACKAGE_LOG) and _is_empty(folder / name):
            continue
        for suffix in _SIDECAR_SUFFIXES:
            if lower_case.endswith(suffix):
                by_owner[lower_case.removesuffix(suffix)].append(folder / name)
                break
    return by_owner
