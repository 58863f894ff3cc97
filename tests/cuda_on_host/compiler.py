import ctypes
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

SHIM = Path(__file__).with_name("shim.h")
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
def why_no_compiler():
    if not shutil.which("g++"):
        return "g++ is not installed"
    probe = subprocess.run(
        ["g++", "-std=c++20", "-fsyntax-only", "-xc++", SHIM], capture_output=True
    )
    return "g++ lacks C++20 or ucontext.h" if probe.returncode else None


@cache
def compile_for_host(source):
    launchers = [
        f'extern "C" void launch_{name}(unsigned blocks, unsigned threads, void** values) '
        f"{{ launch({name}, blocks, threads, {int(barriers)}, values); }}"
        for name, (_, barriers) in kernels(source).items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernels.so"
        flags = ["-std=c++20", "-O1", "-shared", "-fPIC", "-fno-strict-aliasing"]
        compiled = subprocess.run(
            ["g++", *flags, "-include", SHIM, "-xc++", "-", "-o", library],
            input="\n".join([source, *launchers]),
            capture_output=True,
            text=True,
        )
        assert compiled.returncode == 0, compiled.stderr
        return ctypes.CDLL(str(library))
