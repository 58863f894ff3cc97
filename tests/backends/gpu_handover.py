"""Hands paths from the GPU backend to each library, on the counting driver. It prints one object.

It runs as a process of its own, as the driver must be in place before CuPy is imported.
"""

import json
import sys
from types import SimpleNamespace

import roughpricer as rp
from benchmarks.counting_driver import COUNTS, QUEUED, install
from roughpricer.backends import comparison
from roughpricer.engine.path_request import FIELDS
from tests.support import paper

CONSUMERS_STREAM = 777


def consume(array):
    """Take an array as PyTorch and JAX do, on a stream of one's own."""
    capsule = array.__dlpack__(stream=CONSUMERS_STREAM)
    return SimpleNamespace(capsule=capsule, device=array.__dlpack_device__(), shape=array.shape)


def stand_ins(*, with_cuda):
    torch = SimpleNamespace(
        cuda=SimpleNamespace(is_available=lambda: with_cuda),
        get_default_device=lambda: SimpleNamespace(type="cpu"),
        from_dlpack=consume,
        Tensor=SimpleNamespace,
        as_tensor=lambda array: array,
    )

    class Jax:
        Array = SimpleNamespace
        tree_util = SimpleNamespace(register_dataclass=lambda *_, **__: None)
        numpy = SimpleNamespace(from_dlpack=consume)
        default_backend = staticmethod(lambda: "gpu")

    return {"torch": torch, "jax": Jax}


def handed_over(library, backend="cupy", model=None, fields=FIELDS):
    engine = rp.MonteCarlo(paths=300, steps=20, backend=backend)
    horizons = [0, 0.1] if "forward_variance" in fields else None
    options = {"fields": fields, "times": [0.1, 0.5], "horizons": horizons, "library": library}
    stream = rp.batches(model or paper(), 0.5, engine=engine, **options)
    stream[0]
    COUNTS.clear()
    QUEUED.clear()
    paths = stream[1]
    arrays = {name: array for name, array in vars(paths).items() if array is not None}
    return {
        "types": sorted({type(array).__module__.partition(".")[0] for array in arrays.values()}),
        "shapes": {name: array.shape for name, array in arrays.items()},
        "queued": list(QUEUED),
        **{key: COUNTS[key] for key in ("launches", "uploads", "syncs")},
    }


if __name__ == "__main__":
    install()
    import cupy

    comparison.require_agreement = lambda *_: None  # this driver computes nothing
    sys.modules.update(stand_ins(with_cuda=True))
    found = {library: handed_over(library) for library in ("cupy", "torch", "jax", "numpy")}
    found["link"] = handed_over("cupy", model=paper(link=rp.links.Mixed(0.3, 0.4), decay=1))
    found["default fields"] = handed_over("cupy", fields=FIELDS[:2])
    found |= {f"auto {name}": handed_over(name, "auto") for name in ("cupy", "torch", "jax")}
    found["from the host"] = handed_over("cupy", "numpy")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        found["own stream"] = handed_over("torch") | {"stream": stream.ptr}
    sys.modules.update(stand_ins(with_cuda=False))
    found["torch with no CUDA"] = handed_over("torch")
    COUNTS.clear()
    rho = cupy.full(300, -0.5, "float32")
    again = rp.paths_from(cupy.empty((3, 300, 20), "float32"), 1, hurst=0.1, eta=1, rho=rho, xi=1)
    found["paths_from"] = [type(again.spot).__module__, again.spot.shape, again.spot.dtype.name]
    vols = rp.implied_vols([1], [0, 0.1], hurst=0.1, eta=1, rho=rho[:3], xi=0.04)
    found["implied_vols"] = [type(vols).__module__, vols.shape, vols.dtype.name]
    print(json.dumps(found))
