"""Count packed and scalar arithmetic in each Numba kernel's machine code, on x86-64."""

import re
from typing import Any
from unittest import mock

import roughpricer as rp
from benchmarks.harness import MODEL, report
from roughpricer.backends.numba import cache, compiling

ARITHMETIC = r"\bv(?:f\w*madd\w*?|f\w*msub\w*?|mul|add|sub|div|sqrt)"


def main() -> None:
    kernels, compiled = [], compiling.compiled

    def keep(body: Any, *arguments: Any) -> Any:
        name = f"{body.__module__.rpartition('.')[2]}.{body.__name__}"
        kernels.append((name, compiled(body, *arguments)))
        return kernels[-1][1]

    engine = rp.MonteCarlo(paths=1_000, steps=16, backend="numba", threads=1)
    with (
        mock.patch.object(compiling, "compiled", keep),
        mock.patch.object(cache, "load", return_value=None),
    ):
        rp.smile(MODEL, 1, engine=engine)
        rp.smile(MODEL, 1, engine=rp.MonteCarlo(backend="numba"))
        rp.price(MODEL, rp.Barrier(1, 1, barrier=0.8, direction="down"), engine=engine)
    for name, library in kernels:
        code = library.get_asm_str()
        packed, scalar = (len(re.findall(rf"{ARITHMETIC}{form}[sd]\b", code)) for form in "ps")
        calls = re.findall(r"\b(?:exp|log|sin|cos|erfc?)f?\b", code)
        width = 512 if "zmm" in code else 256 if "ymm" in code else 128
        report(
            f"{name}: {packed} packed at {width} bits, {scalar} scalar; calls to libm",
            len(calls),
            most=0,
        )


if __name__ == "__main__":
    main()
