"""Running a payoff's array code as one kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise

from roughpricer._arrays import Array
from roughpricer.backends.cupy.tracing import C_TYPES, Step, Tracing, c_statements
from roughpricer.numerics.recorded import UnknownOperationError


@lru_cache(maxsize=256)
def fused_source(steps: tuple[Step, ...], outputs: tuple[int, ...]) -> str:
    """Return the kernel that computes some steps, with a thread for each sample."""
    body = c_statements(
        steps,
        outputs,
        "in{}[{} * count + sample]".format,
        "constants[{}]".format,
        "out[{} * count + sample] = {};".format,
    )
    inputs = [step for step in steps if step.name == "input"]
    pointers = "".join(f", const {C_TYPES[s.dtype]}* in{at}" for at, s in enumerate(inputs))
    return f"""typedef long long int64;
extern "C" __global__ void fused(int64 count, double* out, const double* constants{pointers}) {{
    const int64 sample = (int64)blockIdx.x * blockDim.x + threadIdx.x;
    if (sample >= count) return;
    {body}
}}
"""


@dataclass(frozen=True, eq=False)
class Fusing(Tracing):
    """See `Backend.fusing`."""

    def constant(self, values: Array) -> Array:
        xp = self.device.arrays.xp
        if values.dtype not in (xp.float32, xp.float64):
            raise UnknownOperationError(f"an array of {values.dtype}")
        dtype = "float32" if values.dtype == xp.float32 else "float64"
        units = (*values.shape[:-1], self.tape.batches(values.shape[-1]))
        return self.tape.input(self.device.cupy.ascontiguousarray(values), units, dtype)

    def evaluated(self, values: Sequence[Array]) -> list[Array]:
        tape, ends = self.tape, [0, *accumulate(value.shape[0] for value in values)]
        source = fused_source(tuple(tape.steps), tuple(value.number for value in values))
        out = self.device.cupy.empty((ends[-1], tape.samples), "float64")
        constants = self.device.upload([*tape.constants, 0.0], "float64")
        self.device.launch_fused(source, tape.samples, out, constants, *tape.inputs)
        return [out[first:stop, :] for first, stop in pairwise(ends)]
