"""Compresses blocks of float32 cells into the zlib format of a DEFLATE GeoTIFF (RFC 1950 and RFC 1951).

In most of our maps no two cells are equal, apart from runs of zeros and of nodata. A general compressor spends its
time searching for earlier copies of such cells, and finds none. Nearly all that it gains is a shorter code for the
byte that holds the exponent. So for such a block we write that code and the runs ourselves, which gives nearly the
same size in half the time. Any other block, such as a lookup by class, goes to ISA-L.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from gep_raster.declarations.variables import Array
from gep_raster.kernels import kernel

_MIN_CELLS = 256 * 256  # In a smaller block, sampling and making a code would take longer than they save.
_SAMPLED_PATCHES = 4
_ROWS_IN_PATCH = 3
_MIN_SAMPLE = 64
_MIN_DISTINCT_SHARE = 0.75
_MAX_ROUND_SHARE = 0.1  # This is the share of cells whose lowest byte is 0, as it is in whole numbers.

_CELL_BYTES = 4
_ZLIB_HEADER = b"\x78\x01"
# The symbols before this one are the bytes, and those after it are the lengths of copies.
_END_OF_BLOCK = 256
_LENGTH_EXTRA_BITS = np.repeat([0, 0, 1, 2, 3, 4, 5], 4)
"""The extra bits of each length symbol (RFC 1951, section 3.2.5). The first symbol is for 3 bytes."""
_SYMBOL_COUNT = _END_OF_BLOCK + 1 + len(_LENGTH_EXTRA_BITS)
_LONGEST_RUN = 64  # In cells. DEFLATE copies at most 258 bytes at once.
_DISTANCE_CODE_LENGTHS = [0, 0, 1, 1]
"""The fourth distance is 4 bytes, which is the previous cell. The third is unused, and completes the code."""

_LONGEST_CODE = 9
_CODE_SPACE = 2**_LONGEST_CODE
"""A code of n bits takes 2⁹⁻ⁿ parts of this space. A decoder requires that the codes fill it exactly."""
_REVERSED = np.array([int(f"{code:09b}"[::-1], 2) for code in range(_CODE_SPACE)], np.uint32)
_SIZE_BITS = 6
_CACHED_CODES = 16  # The blocks of one map have few different codes. Each takes 256 kB.


def compress(cells: Array) -> bytes:
    """Return a zlib stream of a contiguous, two-dimensional block of little-endian float32 cells."""
    words = cells.view("<u4")
    shares = _common_bytes(words) if words.size >= _MIN_CELLS else None
    if shares is None:
        return isal_zlib.compress(cells.data, 1)
    code = _make_code(tuple(_code_lengths(shares).tolist()))
    header = _ZLIB_HEADER + np.packbits(code.header, bitorder="little").tobytes()
    header_bytes, header_bits = divmod(len(code.header), 8)
    start = len(_ZLIB_HEADER) + header_bytes
    out = np.empty(len(header) + cells.nbytes * _LONGEST_CODE // 8 + 32, np.uint8)
    out[: len(header)] = np.frombuffer(header, np.uint8)
    # Each element of this view is the eight bytes that start at its index.
    eight_bytes: Array = np.ndarray((len(out) - start - 7,), "<u8", out, start, (1,))
    first_bits = int.from_bytes(header[start:], "little")
    end = start + _encode(words.reshape(-1), code.pairs, code.runs, first_bits, header_bits, eight_bytes)
    out[end : end + 4] = list(isal_zlib.adler32(cells.data).to_bytes(4, "big"))
    return out[: end + 4].tobytes()


def _common_bytes(words: Array) -> Array | None:
    """Return how often each byte is an exponent or a part of a zero, as a share of all the bytes of a sample.

    Return None if a general compressor would do better, because cells or their low bytes occur again.
    """
    height, width = words.shape
    patches = []
    # The patches lie on the diagonal. Each shows whether a row repeats another.
    for patch in range(_SAMPLED_PATCHES):
        top = (2 * patch + 1) * height // (2 * _SAMPLED_PATCHES)
        left = patch * width // _SAMPLED_PATCHES
        patches.append(words[top : top + _ROWS_IN_PATCH, left : left + width // _SAMPLED_PATCHES])
    sample = np.concatenate(patches, axis=None)
    new_values = np.sort(sample[1:][sample[1:] != sample[:-1]])
    # Zero and nodata start many runs, and so they occur many times.
    values = new_values[abs(new_values.view("<f4")) > 0]
    if len(values) < _MIN_SAMPLE:
        return None
    distinct_count = np.count_nonzero(values[1:] != values[:-1])
    round_count = len(values) - np.count_nonzero(values & 0xFF)
    if distinct_count < _MIN_DISTINCT_SHARE * len(values) or round_count > _MAX_ROUND_SHARE * len(values):
        return None
    counts = np.bincount(new_values >> 24, minlength=256)
    counts[0] *= _CELL_BYTES
    return counts / (_CELL_BYTES * len(new_values))


def _code_lengths(shares: Array) -> Array:
    """Return the bits of each symbol's code. A common byte gets about its share of the code space.

    Every other symbol gets nine bits, and the space that is then left shortens some of the bytes to eight.
    """
    parts = np.ones(_SYMBOL_COUNT, np.int64)
    spare = _CODE_SPACE - _SYMBOL_COUNT
    for byte in np.flatnonzero(shares * _CODE_SPACE >= 3).tolist():
        part_count = 2 ** round(np.log2(shares[byte] * _CODE_SPACE))
        while part_count - 1 > spare:
            part_count //= 2
        parts[byte] = part_count
        spare -= part_count - 1
    parts[np.flatnonzero(parts == 1)[:spare]] = 2
    return np.asarray(_LONGEST_CODE - np.log2(parts).round(), np.uint32)


class _Code(NamedTuple):
    """A prefix code. Each entry of its tables holds a string of bits, above `_SIZE_BITS` bits that give its size."""

    header: Array
    """The bits that describe the code to a decoder, one in each element."""
    pairs: Array
    """The entry for each pair of bytes. Two lookups for a cell are much faster than four."""
    runs: Array
    """The entry for the end of the block, and then for each number of cells that repeat the previous one."""


@functools.lru_cache(maxsize=_CACHED_CODES)
def _make_code(code_lengths: tuple[int, ...]) -> _Code:
    """Assign the codes as RFC 1951 does in section 3.2.2: shortest first, and written with the highest bit first."""
    lengths = np.array(code_lengths, np.uint32)
    order = np.argsort(lengths, kind="stable")
    parts = _CODE_SPACE >> lengths[order]
    codes = np.empty(_SYMBOL_COUNT, np.uint32)
    codes[order] = _REVERSED[np.cumsum(parts) - parts]

    # The second byte of a pair gives the row, and the first byte gives the column.
    byte_codes = codes[:_END_OF_BLOCK]
    byte_lengths = lengths[:_END_OF_BLOCK]
    pairs = byte_codes[:, None] << (byte_lengths + _SIZE_BITS)
    pairs += byte_codes << _SIZE_BITS | byte_lengths
    pairs += byte_lengths[:, None]

    # A run is its length's symbol, then the extra bits of that length, and then a 1 for the distance.
    first_lengths = 3 + np.cumsum(2**_LENGTH_EXTRA_BITS) - 2**_LENGTH_EXTRA_BITS
    run_bytes = _CELL_BYTES * np.arange(1, _LONGEST_RUN + 1)
    positions = np.searchsorted(first_lengths, run_bytes, side="right") - 1
    symbols = _END_OF_BLOCK + 1 + positions
    extra_bits = _LENGTH_EXTRA_BITS[positions]
    after_symbol = (run_bytes - first_lengths[positions]) | 1 << extra_bits
    run_bits = np.append(codes[_END_OF_BLOCK], codes[symbols] | after_symbol << lengths[symbols])
    run_sizes = np.append(lengths[_END_OF_BLOCK], lengths[symbols] + extra_bits + 1)
    runs = (run_bits << _SIZE_BITS | run_sizes).astype(np.uint32)
    return _Code(_block_header(lengths), pairs.reshape(-1), runs)


def _block_header(lengths: Array) -> Array:
    """Return the bits that start the last block of a stream, with its own code (RFC 1951, section 3.2.7)."""
    # The lengths are written in a code too. Its three symbols for repeats are unused, and 0 to 15 take four bits.
    length_code_lengths = [0] * 3 + [4] * 16
    fields = [
        _bits([1], 1),  # It is the last block.
        _bits([2], 2),  # It has its own code.
        _bits([_SYMBOL_COUNT - 257, len(_DISTANCE_CODE_LENGTHS) - 1], 5),
        _bits([len(length_code_lengths) - 4], 4),
        _bits(length_code_lengths, 3),
        _bits(np.append(lengths, _DISTANCE_CODE_LENGTHS), 4)[:, ::-1],
    ]
    return np.concatenate(fields, axis=None)


def _bits(numbers: Array | list[int], size: int) -> Array:
    """Return a row of bits for each number, with the lowest bit first."""
    return np.unpackbits(np.array(numbers, np.uint8)[:, None], axis=1, count=size, bitorder="little")


@kernel
def _encode(cells: Array, pairs: Array, runs: Array, first_bits: int, first_size: int, out: Array) -> int:
    """Write the codes of the cells and of the end, after the header's last bits. Return the number of bytes.

    Each step stores eight bytes, and moves on by those that are complete. All numbers are unsigned, because numba
    would turn a mixture of signed and unsigned integers into a float.
    """
    one = np.uint64(1)
    size_bits = np.uint64(_SIZE_BITS)
    size_mask = np.uint64(2**_SIZE_BITS - 1)
    pending = np.uint64(first_bits)
    pending_size = np.uint64(first_size)
    position = np.uint64(0)
    count = np.uint64(len(cells))
    previous = ~np.uint64(0)  # No cell is equal to this.
    i = np.uint64(0)
    while i < count:
        cell = np.uint64(cells[i])
        if cell == previous:
            first = i
            limit = min(count, i + np.uint64(_LONGEST_RUN))
            while i < limit and cells[i] == previous:
                i += one
            run = np.uint64(runs[i - first])
            bits = run >> size_bits
            size = run & size_mask
        else:
            low = np.uint64(pairs[cell & np.uint64(0xFFFF)])
            high = np.uint64(pairs[cell >> np.uint64(16)])
            bits = low >> size_bits | (high >> size_bits) << (low & size_mask)
            size = (low + high) & size_mask
            previous = cell
            i += one
        pending |= bits << pending_size
        pending_size += size
        out[position] = pending
        position += pending_size >> np.uint64(3)
        pending >>= pending_size & np.uint64(56)
        pending_size &= np.uint64(7)
    end = np.uint64(runs[0])
    out[position] = pending | (end >> size_bits) << pending_size
    return int(position + (pending_size + (end & size_mask) + np.uint64(7)) // np.uint64(8))
