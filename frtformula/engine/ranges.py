"""The one engine: cut replicates into ranges, hand them out, take results in order."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.batch import Draws
from ..sampling.equal_units import CellBits
from ..statistics.base import Evaluator
from ..statistics.linear import Linear
from .blas import one_blas_thread
from .progress import Progress
from .workers import Pool, Ranges, Threads, open_pool

# A multiple of this many replicates fills every tile and page.
_GRAIN = 8 * LANES


@dataclass(frozen=True)
class Options:
    """How to run. None of it changes a result."""

    workers: Any = None
    progress: bool | None = None


class Engine:
    """Runs tasks on replicates that take about `cost` nanoseconds each."""

    def __init__(self, pool: Pool | None, progress: Progress, cost: float) -> None:
        self._pool, self.progress, self._cost = pool, progress, cost
        self._work = Workspace()

    def _step(self, size: int, passes: int) -> int:
        # The cut depends on the study alone, so sums of masses have one order too.
        # A range takes 3 to 50 ms, which hides Python, and there are a dozen if so many fit.
        # On large data it is long enough to share each pass over the rows.
        longest = min(max(5e7 / self._cost / passes, 8 * _GRAIN), 2**15)
        count = 2 * round(size * self._cost / 7e6)  # Even, as numbers of cores are.
        step = min(math.ceil(size / min(max(count, 1), 12)), longest)
        return max(1, -(-int(step) // _GRAIN)) * _GRAIN

    def run(
        self,
        compute: Callable[[Draws], Any],
        key: int,
        size: int,
        first: int = 0,
        passes: int = 1,
        step: int = 0,
    ) -> Iterator[Any]:
        """Yield what `compute` gives on each range of `size` replicates, in order.

        It goes over each range `passes` times. A range has `step` replicates, if given.
        """

        def task(first: int, size: int, work: Workspace) -> Any:
            return compute(Draws(key, first, size, work))

        self.progress.begin(size)
        pool, step = self._pool, step or self._step(size, passes)
        ranges = ((first + at, min(step, size - at)) for at in range(0, size, step))
        is_local = isinstance(pool, Threads)
        if pool is None or (is_local and size <= step):
            for start, count in ranges:
                yield task(start, count, self._work)
                self.progress.advance(count)
            return
        # Another process is worth a journey only for a few tenths of a second of work.
        worth = min(
            int(2e8 / (self._cost * step * passes)), size // (step * 4 * pool.slots)
        )
        bundle = 1 if is_local else max(1, worth)
        running: deque[tuple[Any, Ranges]] = deque()
        pool.load(task)
        try:
            while True:
                while len(running) < pool.backlog and (
                    some := [*islice(ranges, bundle)]
                ):
                    running.append((pool.submit(some), some))
                if not running:
                    return
                yield from pool.collect(*running[0])
                self.progress.advance(sum(count for _, count in running.popleft()[1]))
        finally:
            for future, _ in running:
                future.cancel()


def cost(evaluator: Evaluator) -> float:
    """Guess how many nanoseconds a replicate takes."""
    setting = evaluator.setting
    fit = setting.fit
    replicates = setting.replicates
    sampler = setting.replicates.sampler
    columns = len(fit.x.names) + len(fit.flat)
    if setting.source.is_remote:
        return 100 * len(fit.w)
    if isinstance(evaluator, Linear) and evaluator.projection.additive:
        width = replicates.terms * (columns + 2)
        each = 0.05 + 0.01 * width if sampler.bits else 2 + 0.2 * width
        counts = (
            200 * len(sampler.bits.cells.sizes)
            if isinstance(sampler.bits, CellBits)
            else 0
        )
        return (
            20 + 10 * len(fit.flat) + counts + evaluator.projection.additive.held * each
        )
    rows = sampler.units if replicates.by_unit else fit.nobs
    is_slow = evaluator.slow or (replicates.derived and not replicates.cells)
    return (20 + rows * replicates.terms * (0.7 + 0.06 * columns)) * (
        20 if is_slow else 1
    )


@contextlib.contextmanager
def start(evaluator: Evaluator, options: Options) -> Iterator[Engine]:
    """Open the workers and the progress bar, and close them whatever happens."""
    setting = evaluator.setting
    if setting.source.is_remote:  # The workers have done their part.
        options = Options(1, False)
    calls_user = evaluator.calls_user or setting.replicates.sampler.calls_user
    pool, progress = open_pool(options.workers, calls_user), Progress(options.progress)
    try:
        with one_blas_thread():
            yield Engine(pool, progress, cost(evaluator))
    finally:
        if pool is not None:
            pool.close()
        progress.close()
