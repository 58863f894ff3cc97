import atexit
import ctypes
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

SHIM = Path(__file__).with_name("shim.h")
FLAGS = ["-std=c++20", "-O1", "-fPIC", "-fno-strict-aliasing"]
KERNEL = re.compile(r'extern "C" __global__ void (\w+)\((.*?)\) \{(.*?)\n\}', re.DOTALL)


def kernels(source):
    """Map each kernel's name to its parameters' C types, and whether it has barriers."""
    return {
        name: (
            [" ".join(parameter.split()[:-1]) for parameter in parameters.split(",")],
            "__syncthreads" in body,
        )
        for name, parameters, body in KERNEL.findall(source)
    }


@cache
def _precompiled_shim():
    """Return the shim's path, or None if it fails. Parsing it anew would be most of a compile."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    header = shutil.copy(SHIM, folder.name)
    built = subprocess.run(["g++", *FLAGS, "-xc++-header", header], capture_output=True)
    return None if built.returncode else header


def why_no_compiler():
    if not shutil.which("g++"):
        return "g++ is not installed"
    return None if _precompiled_shim() else "g++ lacks C++20 or ucontext.h"


@cache
def compile_for_host(source):
    launchers = [
        f'extern "C" void launch_{name}(unsigned blocks, unsigned threads, void** values) '
        f"{{ launch({name}, blocks, threads, {int(barriers)}, values); }}"
        for name, (_, barriers) in kernels(source).items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernels.so"
        compiled = subprocess.run(
            [
                "g++",
                *FLAGS,
                "-shared",
                "-include",
                _precompiled_shim(),
                "-xc++",
                "-",
                "-o",
                library,
            ],
            input="\n".join([source, *launchers]),
            capture_output=True,
            text=True,
        )
        assert compiled.returncode == 0, compiled.stderr
        return ctypes.CDLL(str(library))
