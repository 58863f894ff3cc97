"""Joins the .cu files into one CUDA source, with the constants that it shares with Python."""

import re
from functools import cache
from importlib.resources import files

from roughpricer.backends.cupy.emitting import FUNCTIONS
from roughpricer.backends.cupy.formulas import averaged_formulas, projected_formulas
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.numerics import lookup, stream
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.averaged import plan as averaged_plan
from roughpricer.schemes.hybrid.plan import CONTROLS_PER_LEVEL, MAX_LEVELS

OPTIONS = ("--std=c++17",)
#: Threads in a CUDA block: eight warps, a conventional choice.
THREADS = 256
#: The side of the tile that a block transposes: a warp, so that a row is one coalesced access.
TILE = 32
#: The steps that one thread walks. Fewer give more threads, but more partial sums to store.
SEGMENT = 256
#: The samples whose products one thread adds, with the same trade-off.
RUN = 64
_FILES = ("stream.cu", "gaussian.cu", "paths.cu", "payoffs.cu", "averaged.cu", "projected.cu")


@cache
def cuda_source(dtype: str) -> str:
    """Return all kernels in one precision, as one unit with no includes."""
    single = dtype == "float32"
    macros = {
        "MATH(name)": "name##f" if single else "name",
        "ROUNDS": stream.ROUNDS,
        "ROTATIONS": str(stream.ROTATIONS).replace("(", "{").replace(")", "}"),
        "KEY_PARITY": f"{stream.KEY_PARITY}u",
        "CONTROLS_PER_LEVEL": CONTROLS_PER_LEVEL,
        "MAX_LEVELS": MAX_LEVELS,
        "TINY_TOTAL_VOL": TINY_TOTAL_VOL,
        "AVERAGED_CONTROLS": averaged_plan.CONTROLS_PER_LEVEL,
        "SCRAMBLINGS": SCRAMBLINGS,
        "NODES": lookup.NODES,
        "TILE": TILE,
        "SEGMENT": SEGMENT,
    } | {component.name: component.value for component in stream.Component}
    return "\n".join(
        [
            f"typedef {'float' if single else 'double'} real;",
            *(f"#define {name} {value}" for name, value in macros.items()),
            FUNCTIONS,
            averaged_formulas(dtype),
            projected_formulas(dtype),
            *(files(__package__).joinpath(name).read_text(encoding="utf-8") for name in _FILES),
        ]
    )


@cache
def parameters(kernel: str) -> dict[str, str]:
    """Return the names of a kernel's parameters, in order, each with its C type."""
    (listed,) = re.findall(rf"__global__ void {kernel}\((.*?)\)", cuda_source("float32"), re.DOTALL)
    return {name: kind for *_, kind, name in map(str.split, listed.split(","))}
