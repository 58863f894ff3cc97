"""Each CUDA kernel's registers and spills on sm_80, from ptxas. It needs nvcc, but no GPU."""

import re
import subprocess
import tempfile
from pathlib import Path

from benchmarks.harness import report
from roughpricer.backends.cupy.source import cuda_source

USAGE = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"

if __name__ == "__main__":
    for dtype in ("float32", "float64"):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernels.cu").write_text(cuda_source(dtype))
            command = ["nvcc", "-cubin", "-arch=sm_80", "-ftz=true", "-Xptxas", "-v", "kernels.cu"]
            log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        for name, spills, registers in re.findall(USAGE, log.stderr, re.DOTALL):
            report(f"{dtype} {name}: {registers} registers; bytes spilled", int(spills), most=0)
