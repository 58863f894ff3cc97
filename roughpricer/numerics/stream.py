"""The random stream that all backends share.

A normal is a pure function of (seed, path, step, component): Threefry-4x32-13 (Salmon, Moraes,
Dror and Shaw, SC11) encrypts the counter (path's low word, path's high word, step // 4,
component) under the key (seed's low word, seed's high word, 0, 0). Box-Muller turns the four
words into the normals of four steps. Threefry only adds, rotates and xors, so it vectorises well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Reals

#: Threefry's usual 20 rounds include a safety margin, which is traded here for speed.
ROUNDS = 13
#: Threefry-4x32's published rotations, and the constant of its key schedule.
ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
KEY_PARITY = 0x1BD11BDA
WORD = 0xFFFFFFFF
#: The radius uses 31 bits and the angle a signed word: signed conversions are the fast ones.
UNIT = 2.0**-31


def checked_dtype(dtype: Any) -> str:
    """Return "float32" or "float64", from that word or NumPy's type."""
    if isinstance(dtype, np.dtype) or dtype is np.float32 or dtype is np.float64:
        dtype = np.dtype(dtype).name
    return check.one_of("dtype", dtype, ("float32", "float64"))


def checked_seed(seed: object) -> int:
    """Return the seed as an int, or raise `InputError` if it does not fit the 64-bit key."""
    return check.whole("seed", seed, 0, 2**64 - 1)


@dataclass(frozen=True)
class Stream:
    """A seed, and the precision that paths are computed in."""

    seed: int
    dtype: str


class Component(IntEnum):
    """The independent sources of noise in a path."""

    DRIVER = 0  # the Brownian motion that drives the variance
    SPOT = 1  # the orthogonal noise: the part of the spot's that is independent of the driver
    BRIDGE = 2  # the spot at times off the grid
    EXTREME = 3  # the spot's extremes between times
    RESIDUAL = 4  # and upwards: the part of the exact cells that the driver does not explain
    BUMP = 1_000  # the signs of random bumps


def threefry(counter: Sequence[Any], key: Sequence[Any], rounds: int = ROUNDS) -> list[Any]:
    """Return the four random words of a counter and a key, by Threefry-4x32.

    Words are unsigned 32-bit integers, in NumPy arrays or in the Numba backend's vectors.
    """
    schedule = [*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ KEY_PARITY]
    x = [word + part for word, part in zip(counter, key, strict=True)]
    for turn in range(rounds):
        partners = (3, 1) if turn % 2 else (1, 3)
        for left, right, bits in zip((0, 2), partners, ROTATIONS[turn % 8], strict=True):
            x[left] += x[right]
            spill = x[right] >> (32 - bits)
            x[right] <<= bits
            x[right] |= spill
            x[right] ^= x[left]
        if turn % 4 == 3:
            injection = turn // 4 + 1
            for index in range(4):
                x[index] += schedule[(injection + index) % 5]
            x[3] += injection
    return x


def normals(
    seed: int, paths: range, component: int, steps: int, dtype: str, first_step: int = 0
) -> Reals:
    """Return normals of shape (paths, steps). `first_step` is a multiple of 4, maybe negative."""
    quads = np.arange(first_step // 4, -(-(first_step + steps) // 4)).astype(np.uint32)
    path = np.arange(paths.start, paths.stop, dtype=np.uint64)[:, None]
    low = path.astype(np.uint32)
    high = (path >> np.uint64(32)).astype(np.uint32)
    counter = np.broadcast_arrays(low, high, quads, np.uint32(component))
    words = threefry(counter, (seed & WORD, seed >> 32, 0, 0))

    result = np.empty((len(paths), len(quads), 4), dtype)
    # Box-Muller: sqrt(-2 log u) times the cosine and the sine of a uniform angle.
    for first in (0, 2):
        radius = (words[first] >> 1).view(np.int32).astype(dtype)
        radius += 0.5
        radius *= UNIT
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        angle = words[first + 1].view(np.int32).astype(dtype)
        angle *= math.pi * UNIT
        np.multiply(radius, np.cos(angle), out=result[:, :, first])
        np.multiply(radius, np.sin(angle, out=angle), out=result[:, :, first + 1])
    return result.reshape(len(paths), -1)[:, :steps]
