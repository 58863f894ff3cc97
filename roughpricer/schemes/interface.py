"""`Scheme`, the interface that the engine runs: a scheme's limits, levels, cost and simulations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import groupby
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.numerics.stream import Stream
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.device import Backend
from roughpricer.schemes.model_paths import PathSimulation
from roughpricer.statistics.extrapolation import Levels
from roughpricer.statistics.regression import Estimate
from roughpricer.statistics.tolerance import Policy


class Sampling(NamedTuple):
    """What is drawn, besides the model and its grid."""

    stream: Stream
    controlled: bool  # whether to use antithetic pairs and conditional Monte Carlo
    strides: tuple[int, ...] = (1,)  # of the levels
    buckets: bool = False  # whether the first model's paths give `Tangents`, for bucketed vegas


class OptionSimulation(Protocol):
    """European options in scenarios that one call to a backend serves. It pickles."""

    @property
    def block(self) -> int:
        """The number of samples that are summed together."""

    @property
    def cost(self) -> float:
        """The work of a sample, in time steps of one smile."""

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return each block's sums for each scenario."""

    def estimates(self, sums: Floats) -> list[Estimate]:
        """Return each scenario's options, then its digital at the forward, on every level."""


class Scheme(ABC):
    """A way to simulate the model. Its attributes serve the engine, and are not public."""

    #: The name as the command line spells it.
    name: ClassVar[str]
    least_steps: ClassVar[int] = 1
    most_steps: ClassVar[int]
    default_steps: ClassVar[int]
    #: Samples come in this many independent scramblings. At 1, every sample is independent.
    scramblings: ClassVar[int] = 1
    #: Whether cells end on a contract's fixings. If not, they are even, and bridges join them.
    follows_fixings: ClassVar[bool] = False
    #: Whether it needs its coarser grids even at fixed sizes.
    extrapolates: ClassVar[bool] = False
    #: How smiles are run to a tolerance, and how contracts are.
    policy: ClassVar[Policy]
    price_policy: ClassVar[Policy]

    @property
    def has_small_error(self) -> bool:
        """Whether the levels, which share one Gaussian process, see all the bias that matters."""
        return True

    def checked_steps(self, steps: object) -> int:
        """Return `steps`, if the scheme can take that many."""
        name = "steps" if self.name == "hybrid" else f"steps of the {self.name.title()} scheme"
        return check.whole(name, steps, self.least_steps, self.most_steps)

    def refusal(self, paths: int | None, estimator: str) -> str:
        """Return why the scheme cannot run with these settings, or "" if it can."""
        return ""

    def obstacle(self, timeline: Timeline) -> str:
        """Return why the scheme cannot give what a payoff reads, or "" if it can."""
        return ""

    @abstractmethod
    def unseen_bias(self, cell_variance: float, wings: Floats) -> Floats:
        """Return the share of each extrapolated vol that may be bias which no grid shows.

        `cell_variance` is the variance of log v within one cell. It falls only like steps**(-2 H).
        `wings` grow from 0 to 2 along the side of the smile that a correlation near 1 in size
        empties of paths. Each scheme's rule was fitted to runs on far finer grids.
        """

    @abstractmethod
    def pilot(self) -> dict[str, Any]:
        """Return the engine's settings for a quick smile that locates deltas."""

    @abstractmethod
    def step_cost(self, steps: Any) -> Any:
        """Return the rough cost of one time step, relative to the default hybrid scheme's.

        Costs are fixed formulas and never timings, so that a seed gives one result.
        """

    @abstractmethod
    def path_cost(self, steps: Any, payoff_cost: Any, levels: int) -> Any:
        """Return the rough cost of a sample's paths and a payoff on them, in hybrid time steps."""

    @abstractmethod
    def smile_levels(
        self, hurst: float, steps: int, extrapolate: bool | None, looseness: float | None
    ) -> Levels:
        """Return a smile's nested grids. `looseness` is its tolerance, if any, over the default."""

    @abstractmethod
    def contract_levels(
        self, hurst: float, timeline: Timeline, steps: int, extrapolate: bool | None
    ) -> Levels:
        """Return a contract's nested grids."""

    @abstractmethod
    def first_steps(self, timeline: Timeline) -> int:
        """Return the steps that a contract starts with, under a tolerance."""

    def steps_taken(self, timeline: Timeline, steps: int) -> int:
        """Return the number of cells that a contract gets when `steps` are asked for."""
        return steps

    @abstractmethod
    def option_simulations(
        self, scenarios: Sequence[Scenario], log_strikes: Floats, sampling: Sampling
    ) -> Sequence[OptionSimulation]:
        """Return simulations of the scenarios, in order, on the same random numbers.

        Each scenario has its own row of `log_strikes`.
        """

    @abstractmethod
    def path_simulations(
        self, models: Sequence[Dynamics], timeline: Timeline, steps: int, sampling: Sampling
    ) -> Sequence[PathSimulation]:
        """Return simulations of the models' paths. Models share a simulation where they can."""


def equal_runs(keys: Sequence[object]) -> list[slice]:
    """Return a slice for each run of consecutive equal keys."""
    ends = np.cumsum([len(list(members)) for _, members in groupby(keys)]).tolist()
    return list(map(slice, [0, *ends], ends))
