"""Running array code on block after block of samples, as one kernel where a backend compiles."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar, cast

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.tape.program import Program
from roughpricer.numerics.tape.recording import Tape
from roughpricer.schemes.device import Backend

Drawn = TypeVar("Drawn")
Source = TypeVar("Source", bound="Block")

#: A kernel cannot warn, so code that checks its values also runs uncompiled on this many samples.
_TRIED_SAMPLES = 256
_recording_lock = threading.RLock()


@dataclass
class Remarks:
    """Notes that array code leaves while it is recorded, which decide how it is run."""

    #: Why a part of the code could not be recorded. The code then runs uncompiled.
    obstacle: str = ""
    #: Whether the code may warn, or raise for a value that is not finite. A kernel can do neither.
    checks_values: bool = False
    #: The programs of other formulas, whose results it reads.
    programs: list[Program] = field(default_factory=list)


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Samples as array code reads them: each one's first path, then all their mirror images.

    A block is a plan until `on` gives it a backend. Nothing is drawn before it is read.
    """

    paths_per_sample: int
    arrays: ArrayLibrary = field(default=cast(ArrayLibrary, None))
    backend: Backend = field(default=cast(Backend, None))
    samples: range = range(0)
    #: What has been drawn for these samples. Blocks on the same random numbers share it.
    drawn: dict[Hashable, Any] = field(default_factory=dict)
    #: Set only while code is being recorded on the block.
    remarks: Remarks | None = None

    def on(self, backend: Backend, samples: range, drawn: dict[Hashable, Any]) -> Self:
        """Return this block bound to a backend and to some samples."""
        return replace(self, arrays=backend.arrays, backend=backend, samples=samples, drawn=drawn)

    def shared(self, key: Hashable, draw: Callable[[], Drawn]) -> Drawn:
        """Return the result of `draw`, cached under `key` for blocks on the same random numbers."""
        if key not in self.drawn:
            self.drawn[key] = draw()
        return cast(Drawn, self.drawn[key])

    def read(self, fetch: Callable[[Self], Array], rows: int, dtype: str) -> Array:
        """Return an input of array code: the result of `fetch`, or its symbol while recording.

        If `fetch` gives one column for each sample, both paths of an antithetic pair get it.
        """
        if isinstance(self.arrays, Tape):
            return self.arrays.input(fetch, rows, dtype)
        values = fetch(self)
        if values.shape[1] == self.paths_per_sample * len(self.samples):
            return values
        return self.arrays.xp.concat([values, values], axis=1)

    @once
    def _results(self) -> dict["Formula[Self]", Array]:
        return {}

    def results_of(self, formula: "Formula[Self]") -> list[Array]:
        """Return a formula's results as an input, so that it runs once for all that read them."""

        def fetch(block: Self) -> Array:
            if formula not in block._results:
                block._results[formula] = formula(block)
            return block._results[formula]

        program = formula.program(self)
        if self.remarks is not None:
            self.remarks.programs.append(program)
        results = self.read(fetch, program.rows, program.dtype)
        return [results[rows, :] for rows in program.results]


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenRows(Block):
    """A block that is nothing but some rows in float64, with a column for each sample."""

    rows: Array
    paths_per_sample: int = 1

    @property
    def values(self) -> Array:
        """The rows, as an input."""
        return self.read(lambda block: block.rows, self.rows.shape[0], "float64")


class Formula(Generic[Source]):
    """A function from a block to some arrays, which works path by path.

    It is recorded on first use, so its numbers must be the same for every block that it is given.
    NumPy runs the function itself, as the reference, unless it `differentiates`, which needs a
    tape. With `averages`, results are in float64 and have a column for each sample.
    """

    def __init__(
        self,
        function: Callable[[Source], Sequence[Array]],
        *,
        averages: bool = False,
        differentiates: bool = False,
    ) -> None:
        self._function = function
        self._averages = averages
        self._differentiates = differentiates
        self._program: Program | None = None
        self._is_tried = False
        self.remarks = Remarks()

    def __getstate__(self) -> dict[str, Any]:
        # A program's inputs are closures, so a worker records it again.
        return vars(self) | {"_program": None, "remarks": Remarks()}

    def program(self, block: Source) -> Program:
        """Return the function as it is recorded on a block like this one."""
        if self._program is None:
            with _recording_lock:
                self._program = self._program or self._recorded(block)
        return self._program

    def _recorded(self, block: Source) -> Program:
        blank = replace(block, arrays=Tape(), drawn={}, remarks=self.remarks)
        return Program(self._function(blank), averages=self._averages)

    def __call__(self, block: Source, out: Array = None) -> Array:
        """Return the results, one under another. They are written to `out` if it is given."""
        program = self.program(block)
        backend = block.backend
        xp = block.arrays.xp
        samples = len(block.samples)
        paths_per_sample = block.paths_per_sample
        if out is None:
            columns = samples if self._averages else samples * paths_per_sample
            out = backend.empty((program.rows, columns), program.dtype)
        if backend.compiles and not self.remarks.obstacle:
            if self.remarks.checks_values and block.samples.start == 0 and not self._is_tried:
                self._is_tried = True
                self._function(block.on(backend, block.samples[:_TRIED_SAMPLES], {}))
            inputs = [fetch(block) for fetch in program.fetches]
            backend.run(program, inputs, samples, paths_per_sample, out)
            if not self.remarks.checks_values or xp.all(xp.isfinite(out)):
                return out
        # Run uncompiled. That also lets the code raise its error for a value that is not finite.
        if self._differentiates:
            inputs = [block.read(fetch, 0, "") for fetch in program.fetches]
            results = program.replayed(block.arrays, inputs)
        else:
            results = list(self._function(block))
        for rows, values in zip(program.results, results, strict=True):
            values = xp.astype(values, out.dtype, copy=False)
            out[rows, :] = _by_sample(values, samples) if self._averages else values
        return out


def computed(
    backend: Backend, function: Callable[[ArrayLibrary, Array], Sequence[Array]], rows: Floats
) -> Floats:
    """Run `function` as a `Formula` on the backend, with its input and its result on the host."""
    formula = Formula[GivenRows](lambda block: function(block.arrays, block.values))

    def job(_: range) -> Floats:
        given = GivenRows(rows=backend.arrays.upload(rows, "float64"))
        return backend.arrays.download(formula(given.on(backend, range(rows.shape[1]), {})))

    return backend.in_batches(job, range(1), 1, 1)


def _by_sample(values: Array, count: int) -> Array:
    """Return a column for each of `count` samples, by averaging any antithetic pairs."""
    return values if values.shape[1] <= count else (values[:, :count] + values[:, count:]) / 2
