"""Sampling fBm against other libraries, from making the sampler to holding every increment."""

from collections.abc import Callable
from typing import Any

import stochastic_rs
import torch
import torchfbm
from timing import RATIO_COLUMNS, alternate, print_header, print_ratio

import torchrough

PATHS, STEPS, HURST = 1024, 4096, 0.4
TS = torch.linspace(0, 1, STEPS + 1, dtype=torch.float64)


def ours() -> torch.Tensor:
    bm = torchrough.FractionalBrownianInterval(
        0.0, 1.0, (PATHS, 1), torch.float64, entropy=0, dt=1 / STEPS, hurst=HURST
    )
    return bm.increments(TS)


def with_torchfbm() -> Any:
    return torchfbm.generate_davies_harte(STEPS, HURST, size=(PATHS,), dtype=torch.float64, seed=0)


def with_stochastic_rs() -> Any:
    return stochastic_rs.PyFgn(HURST, STEPS, 1.0, seed=0).sample_par(PATHS)


def check(sample: Callable[[], Any], step: float, time_axis: int) -> None:
    """Single increments have the right variance, and so have their sums, which white noise would fail."""
    increments = torch.as_tensor(sample()).movedim(time_axis, -1)
    if increments.dtype != torch.float64 or increments.numel() != PATHS * STEPS:
        raise RuntimeError(f"{sample.__name__} gave {increments.dtype} of shape {tuple(increments.shape)}.")
    for width in (1, 16):
        ratio = float(increments.reshape(-1, width).sum(1).square().mean()) / (width * step) ** (2 * HURST)
        if abs(ratio - 1) > 0.02:
            raise RuntimeError(f"{sample.__name__} has {ratio:.3f} times the variance over {width} step(s).")


def main() -> None:
    check(ours, step=1 / STEPS, time_axis=0)
    check(with_torchfbm, step=1.0, time_axis=1)
    check(with_stochastic_rs, step=1 / STEPS, time_axis=1)
    work = f"fBm, {PATHS} paths × {STEPS} steps, float64"
    for name, peer in (("torchfbm", with_torchfbm), ("stochastic-rs `sample_par`", with_stochastic_rs)):
        our_time, peer_time = alternate(ours, peer)
        print_ratio(work, name, our_time, peer_time)


if __name__ == "__main__":
    print_header(*RATIO_COLUMNS)
    main()
