"""Scrambled Sobol points, as a pure function of the seed and a sample's index.

Sample i is point ``i // SCRAMBLINGS`` of scrambling ``i % SCRAMBLINGS``. The scramblings are
independent, so the standard deviation of their means gives the error (randomised quasi-Monte
Carlo). Each is a linear matrix scramble with a digital shift: it multiplies the digits by a random
triangular matrix and adds a random shift (Matoušek, J. Complexity 14, 1998). A point is then the
XOR of the shift and of one direction number for each set bit of its index.
"""

from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roughpricer._arrays import Array, Ints
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import WORD, Stream, threefry

Words = NDArray[np.uint32]

#: More would steady the standard error, but leave each fewer points, which are then less even.
#: They also fill a GPU's warp, and one or two of the CPU's vectors.
SCRAMBLINGS = 32
#: The binary digits of a coordinate, which is one 32-bit word.
DIGITS = 32
MAX_SAMPLES = SCRAMBLINGS * 2**DIGITS
#: `normals` XORs two small tables: one for an index modulo this, and one for the rest of it.
_LOW_POINTS = 32


@dataclass(frozen=True, eq=False)
class Sobol:
    """The scramblings of one seed, as 32-bit fractions."""

    shifts: Words  # (dimensions, scramblings)
    directions: Words  # (bits of the index, dimensions, scramblings)

    def point(self, index: int) -> Words:
        """Return the point of this index under each scrambling: (dimensions, scramblings)."""
        bits = [bit for bit in range(index.bit_length()) if index >> bit & 1]
        return np.asarray(self.shifts ^ np.bitwise_xor.reduce(self.directions[bits], axis=0))


def sobol_for(seed: int, coordinates: Ints, samples: range) -> Sobol:
    """Return a seed's scramblings of some coordinates, with enough bits to index these samples."""
    bits = (samples.stop // SCRAMBLINGS).bit_length()
    # Rounding the sizes up lets a run that grows find them in the cache.
    dimensions = 1 << max(int(coordinates.max()), 63).bit_length()
    whole = _scrambled(seed, dimensions, 16 if bits <= 16 else DIGITS)
    return Sobol(
        whole.shifts[coordinates], whole.directions[: max(bits, 1)].take(coordinates, axis=1)
    )


@lru_cache(maxsize=1)
def _published_numbers() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Read Joe and Kuo's primitive polynomials and initial numbers. SciPy's copy is private."""
    source = files("roughpricer.numerics").joinpath("sobol_numbers.npz")
    with source.open("rb") as file, np.load(file) as tables:
        return tables["polynomials"].astype(np.int64), tables["first_numbers"].astype(np.int64)


def direction_numbers(dimensions: int, bits: int) -> Words:
    """Return Sobol's direction numbers, with shape (bits, dimensions).

    For a primitive polynomial of degree s with coefficients a, the integers after the first s are
    m[k] = m[k - s] XOR (the XOR over j = 1..s of 2**j a[j] m[k - j]).
    """
    polynomials, first = (table[:dimensions] for table in _published_numbers())
    degrees = np.frexp(polynomials)[1] - 1
    columns = np.arange(dimensions)
    numbers = np.zeros((bits, dimensions), np.int64)
    for bit in range(bits):
        lags = np.arange(1, bit + 1)[:, None]
        taps = (lags <= degrees) * (polynomials >> np.maximum(degrees - lags, 0) & 1)
        recurrence = np.bitwise_xor.reduce(taps * (numbers[:bit][::-1] << lags), axis=0)
        recurrence ^= numbers[bit - np.minimum(degrees, bit), columns]
        numbers[bit] = np.where(bit < degrees, first[:, min(bit, first.shape[1] - 1)], recurrence)
        numbers[bit, 0] = 1  # the first dimension is van der Corput's sequence
    return (numbers << (DIGITS - 1 - np.arange(bits))[:, None]).astype(np.uint32)


@lru_cache(maxsize=4)
def _scrambled(seed: int, dimensions: int, bits: int) -> Sobol:
    """Draw a seed's random matrices and shifts, and apply the matrices to the direction numbers."""
    quads, dimension, scrambling = np.indices((bits // 4 + 1, dimensions, SCRAMBLINGS), np.uint32)
    # The key's third word keeps these apart from the stream of normals.
    random = threefry((dimension, scrambling, quads, 0 * quads), (seed & WORD, seed >> 32, 1, 0))
    shifts, *columns = np.stack(random, axis=1).reshape(-1, dimensions, SCRAMBLINGS)
    plain = direction_numbers(dimensions, bits)[..., None]
    directions = np.zeros((bits, dimensions, SCRAMBLINGS), np.uint32)
    for digit, column in enumerate(columns[:bits]):
        place = DIGITS - 1 - digit
        # A digit keeps itself, and flips later digits at random.
        directions[digit:] ^= (plain[digit:] >> place & 1) * ((column | 1 << 31) >> digit)
    return Sobol(shifts, directions)


def _xor_table(arrays: ArrayLibrary, directions: Array, indexes: NDArray[np.int64]) -> Array:
    """Return the unshifted points with these indexes: (dimensions, indexes, scramblings)."""
    bits = arrays.upload(indexes >> np.arange(directions.shape[0])[:, None] & 1, "uint32")
    table: Any = 0
    for bit in range(max(int(indexes[-1]).bit_length(), 1)):
        table = directions[bit, :, None, :] * bits[bit, :, None] ^ table
    return table


def normals(arrays: ArrayLibrary, stream: Stream, coordinates: Ints, samples: range) -> Array:
    """Return standard normals with shape (coordinates, samples), by inverting Sobol points.

    `samples` must start and stop at multiples of `SCRAMBLINGS`.
    """
    xp = arrays.xp
    sobol = sobol_for(stream.seed, coordinates, samples)
    first = samples.start // SCRAMBLINGS
    stop = samples.stop // SCRAMBLINGS
    skipped = first % _LOW_POINTS
    directions, shifts = (
        arrays.upload(part, "uint32") for part in (sobol.directions, sobol.shifts)
    )
    low = _xor_table(arrays, directions, np.arange(min(_LOW_POINTS, stop)))
    high = _xor_table(arrays, directions, np.arange(first - skipped, stop, _LOW_POINTS))
    words = (high ^ shifts[:, None, :])[:, :, None, :] ^ low[:, None, :, :]
    start = skipped * SCRAMBLINGS
    words = xp.reshape(words, (len(coordinates), -1))[:, start : start + len(samples)]

    # The distance to the nearer end keeps its precision in float32; the fraction would not.
    real = getattr(xp, stream.dtype)
    tails = (xp.astype(xp.minimum(words, ~words), real) + 0.5) * 2.0**-DIGITS
    return arrays.ndtri(tails) * (1 - 2 * xp.astype(words >> 31, real))
