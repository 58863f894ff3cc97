"""Device memory, which is the host's. Every byte that nothing has written is poisoned."""

import ctypes
import mmap

#: Bytes of this value are a NaN in both precisions, and -1 as an integer.
POISON = 0xFF
_mappings = {}


def allocate(size):
    """Return the address of new pages, which are zero."""
    mapping = mmap.mmap(-1, max(size, 1), flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    address = ctypes.addressof(ctypes.c_char.from_buffer(mapping))
    _mappings[address] = mapping
    return address


def free(address):
    if address:
        _mappings.pop(address).close()


def poison(address, size):
    ctypes.memset(address, POISON, size)
