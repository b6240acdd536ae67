"""A firm's key: a hash of its id that is the same in every file format, process and release."""

import hashlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SLICES = 256
"""Firms fall into this many slices by the leading bits of their keys."""

_PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"


def is_plain_integer(texts: pa.Array) -> pa.Array:
    """True for "7", and false for "007", "+7" and "7e0", which an integer would not give back."""
    return pc.match_substring_regex(texts, _PLAIN_INTEGER)


def firm_keys(ids: pa.Array) -> np.ndarray:
    """The uint64 key of each id, integer or text. 7 and "7" share a key; a null gets that of 0."""
    if pa.types.is_integer(ids.type):
        return _scramble(ids.fill_null(0).to_numpy())
    encoded = ids.fill_null("0").dictionary_encode()
    distinct = encoded.dictionary
    plain = is_plain_integer(distinct)
    mask = plain.to_numpy(zero_copy_only=False)
    keys = np.empty(len(distinct), dtype=np.uint64)
    keys[mask] = _scramble(distinct.filter(plain).cast(pa.int64()).to_numpy())
    others = distinct.filter(pc.invert(plain)).cast(pa.binary()).to_pylist()
    digests = b"".join([hashlib.blake2s(text, digest_size=8).digest() for text in others])
    keys[~mask] = np.frombuffer(digests, dtype="<u8")
    return keys[encoded.indices.to_numpy()]


def slice_of(keys: np.ndarray) -> np.ndarray:
    return (keys >> np.uint64(56)).astype(np.uint8)


def _scramble(integers: np.ndarray) -> np.ndarray:
    """SplitMix64's output function. It is one to one, so integer ids never collide."""
    x = integers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
