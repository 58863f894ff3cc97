"""The CUDA source, with the constants that it shares with Python."""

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
#: Threads in a block, and the side of a tile that a block transposes.
THREADS, TILE = 256, 32
#: The steps that one thread walks, and the samples whose products one thread adds.
SEGMENT, RUN = 256, 64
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
