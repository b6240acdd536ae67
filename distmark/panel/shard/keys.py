"""A firm's key: a hash of its id that is the same in every file format, process and release."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmark.kernels.weights import scramble

SLICES = 256
"""Firms fall into this many slices by the leading bits of their keys."""

_ALL_BITS = np.uint64(2**64 - 1)


def is_plain_integer(texts: pa.Array) -> pa.Array:
    """True for "7", and false for "007", "+7" and "7e0", which an integer would not give back."""
    if pc.any(pc.starts_with(texts, "-")).as_py():
        return pc.match_substring_regex(texts, r"^(0|-?[1-9][0-9]{0,17})$")
    lengths = pc.binary_length(texts)  # The same rule, several times faster.
    padded = pc.and_(pc.starts_with(texts, "0"), pc.greater(lengths, 1))
    return pc.and_not(pc.and_(pc.ascii_is_decimal(texts), pc.less_equal(lengths, 18)), padded)


def firm_keys(ids: pa.Array) -> np.ndarray:
    """The uint64 key of each id, integer or text, none null. 7 and "7" share a key."""
    if pa.types.is_integer(ids.type):
        return scramble(ids.to_numpy())
    plain = is_plain_integer(ids)
    keys = hash_texts(ids)
    keys[plain.to_numpy(zero_copy_only=False)] = firm_keys(ids.filter(plain).cast(pa.int64()))
    return keys


def hash_texts(texts: pa.Array) -> np.ndarray:
    """Scramble in each text's length, and then its UTF-8 bytes eight at a time."""
    texts = texts.cast(pa.large_string())
    _, offsets, content = texts.buffers()
    edges = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    padded = bytes(content or b"") + bytes(8)
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))  # One starts at every byte.
    starts, lengths = edges[:-1], np.diff(edges)
    hashes = scramble(lengths + 2**62)
    rows = np.arange(len(texts))
    for done in range(0, lengths.max(initial=0), 8):
        rows = rows[lengths[rows] > done]
        beyond = 8 * np.maximum(done + 8 - lengths[rows], 0).astype(np.uint64)
        word = words[starts[rows] + done] & (_ALL_BITS >> beyond)
        hashes[rows] = scramble(hashes[rows] ^ word)
    return hashes


def slice_of(keys: np.ndarray) -> np.ndarray:
    return (keys >> np.uint64(56)).astype(np.uint8)
