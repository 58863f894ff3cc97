"""Compiles C with gcc into a library, and keeps that for the next process."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

_FLAGS = (
    "-O1",
    "-march=native",  # for a fused multiply-add in one instruction
    "-ffp-contract=off",  # only the PTX says what is fused
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-fwrapv",
    "-fcf-protection=none",  # a shadow stack would forbid the jumps between threads' stacks
    "-fPIC",
    "-shared",
    "-pipe",
    "-w",
)


class Compiler:
    def __init__(self, folder):
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)

    def load(self, source):
        """Return the library. Its calls keep Python's lock, so no two launches overlap."""
        digest = hashlib.sha256(f"{_FLAGS}{source}".encode()).hexdigest()
        library = self._folder / f"{digest}.so"
        if not library.exists():
            self._build(source, library)
        return ctypes.PyDLL(str(library))

    def _build(self, source, library):
        # Another process that shares the folder must never see half a file.
        with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
            unfinished = Path(scratch, library.name)
            command = ["gcc", *_FLAGS, "-xc", "-", "-lm", "-o", unfinished]
            built = subprocess.run(command, input=source, capture_output=True, text=True)
            if built.returncode:
                raise RuntimeError(f"gcc failed: {built.stderr[:4_000]}")
            os.replace(unfinished, library)
