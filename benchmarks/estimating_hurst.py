"""`estimate_hurst` with H uniform on (0, 1): its error, its coverage, and its speed against whittlehurst."""

import warnings
from functools import partial

import numpy as np
import torch
import whittlehurst
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio, print_row, seconds
from torch import Tensor

import torchrough
from torchrough.estimation.likelihood import likelihood_for


def sample(batch: int, increments: int) -> tuple[Tensor, Tensor]:
    """Each path's H, and the values."""
    hursts = torch.rand(batch, 1, dtype=torch.float64)
    bm = torchrough.FractionalBrownianInterval(0, increments, (batch, 1), torch.float64, dt=1, hurst=hursts)
    return hursts, torch.nn.functional.pad(bm.increments(bm.grid).cumsum(0).transpose(0, 1), (0, 0, 1, 0)).contiguous()


def with_whittlehurst(values: Tensor) -> Tensor:
    return torch.tensor([[whittlehurst.whittle(row)] for row in np.diff(values[..., 0].numpy())])


def root_mean_square(errors: Tensor) -> str:
    return f"{errors.square().mean().sqrt():.4f}"


def main() -> None:
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "H is at the edge|A trend seems")
    print_header("Increments", "Noise", "Series", "Error", "Within 1.96 standard errors", "whittlehurst", "s")
    for increments, noise, batch in (
        (30, 0, 10**4),
        (200, 0, 10**4),
        (1600, 0, 10**4),
        (200, 1, 2000),
        (1600, 1, 2000),
    ):
        hursts, values = sample(batch, increments)
        values += noise * torch.randn_like(values)
        results: list[torchrough.HurstEstimate] = []
        time = seconds(lambda: results.append(torchrough.estimate_hurst(values, noise=noise > 0)))  # noqa: B023
        errors = results[0].hurst - hursts
        covered = (errors.abs() < 1.96 * results[0].standard_error).double().mean()
        peer = root_mean_square(with_whittlehurst(values) - hursts)
        print_row(
            *map(str, (increments, noise, batch)), root_mean_square(errors), f"{covered:.1%}", peer, f"{time:.2g}"
        )

    print()
    print_header(*RATIO_COLUMNS)
    for batch, increments in ((1000, 1600), (1000, 200), (1, 1600), (1, 10**6)):
        values = sample(batch, increments)[1]
        times = alternate(partial(torchrough.estimate_hurst, values), partial(with_whittlehurst, values), rounds=5)
        likelihood_for.cache_clear()
        first = seconds(partial(torchrough.estimate_hurst, values))
        print_ratio(f"{batch:,} × {increments:,}", "whittlehurst", *times, f"{1e3 * first:.0f} ms for a new length")


if __name__ == "__main__":
    main()
