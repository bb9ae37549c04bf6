"""Communication between the ranks of `torch.distributed` during Monte Carlo sampling."""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from ..checks import warn
from ..drivers.polygonal import PolygonalDriver
from ..random_state import on_stream
from ..times import Times

_Result = TypeVar("_Result")
_PATIENCE = 30  # seconds
_ALL_OR_ALONE = (
    "Under `torch.distributed` every rank must call a mean, since they share its paths. For a mean on one rank alone, "
    "pass `distributed=False`."
)


class Ranks:
    """The processes of the default group, or this one alone. `device` is that of this rank's driver."""

    def __init__(self, device: torch.device, distributed: bool = True) -> None:
        shared, self._device = distributed and dist.is_available() and dist.is_initialized(), device
        self.own, self.count = (dist.get_rank(), dist.get_world_size()) if shared else (0, 1)

    def gather(self, value: _Result) -> list[_Result]:
        values = [value] * self.count
        if self.count > 1:
            with self._on_own_gpu():
                dist.all_gather_object(values, value)
        return values

    def meet(self, value: _Result) -> list[_Result]:
        """The first `gather`, which says why if the other ranks do not come."""
        if self.count == 1:
            return [value]
        notice = threading.Timer(_PATIENCE, warn, [f"Rank {self.own} is still waiting for the others. {_ALL_OR_ALONE}"])
        notice.start()
        try:
            return self.gather(value)
        except RuntimeError as error:
            raise RuntimeError(f"Rank {self.own} could not reach the others. {_ALL_OR_ALONE}") from error
        finally:
            notice.cancel()

    def run(self, work: Callable[[], _Result]) -> list[_Result]:
        """What `work` returns on each rank. If it fails on one, all raise."""
        try:
            # Ranks often share one seed, and would then repeat a statistic's own draws.
            with on_stream(self.own, self._device) if self.count > 1 else nullcontext():
                result = work()
        except Exception as error:
            self.gather((None, f"Rank {self.own} failed: {error}"))  # otherwise the other ranks would hang
            raise
        results, failures = zip(*self.gather((result, None)), strict=True)
        if failure := next(filter(None, failures), None):
            raise RuntimeError(failure)
        return list(results)

    def require_one_law(self, driver: PolygonalDriver, described: str, entropy: int, first_path: int) -> None:
        """Raise unless all ranks have the same law, by comparing the path that each draws from one seed."""
        if self.count == 1:
            return
        grid = driver.grid()
        nodes = np.linspace(driver.t0, driver.t1, 17) if grid is None else grid.values
        times = nodes[np.unique(np.linspace(0, len(nodes) - 1, 17).astype(int))]
        with torch.no_grad():
            probe = driver.other_paths(entropy, first_path, 1)
            path = probe.query(Times(times)).increments().cpu().double()
        layout = (driver.t0, driver.t1, driver.shape, grid and len(nodes), path.shape)
        first, *others = self.gather((layout, path, described))
        for rank, (layout, path, described) in enumerate(others, start=1):
            if layout != first[0] or (path - first[1]).abs().max() > 1e-5 * first[1].abs().max():
                raise ValueError(
                    f"All ranks must have a driver of one law on one grid, but rank {rank}'s {described} gives "
                    f"another path than rank 0's {first[2]} from the same seed. Make them with the same arguments."
                )

    def _on_own_gpu(self) -> AbstractContextManager[Any]:
        """NCCL sends objects through the current GPU, which is 0 on every rank unless each has set its own."""
        if dist.get_backend() != "nccl" or torch.cuda.current_device() != 0:
            return nullcontext()
        if self._device.type == "cuda":
            return torch.cuda.device(self._device.index)
        return torch.cuda.device(int(os.environ.get("LOCAL_RANK", self.own)) % torch.cuda.device_count())
