"""Section 5 of Redmann and Riedel: Heun's third-order method on dy = cos y dX¹ + sin y dX², at H = 0.4."""

import argparse

import torch
from torch import Tensor

import torchrough


def g(t: Tensor, y: Tensor) -> Tensor:
    return torch.stack([y.cos(), y.sin()], dim=-1)


def main(argv: list[str] | None = None) -> torchrough.ConvergenceStudy:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="paper_experiment.png")
    args = parser.parse_args(argv)
    paths, finest, reference_steps = (8, 6, 2**10) if args.quick else (256, 10, 2**18)

    bm = torchrough.FractionalBrownianInterval(0.0, 0.25, (paths, 2), torch.float64, entropy=0, hurst=0.4)
    y0 = torch.ones(paths, 1, dtype=torch.float64)
    steps = [2**power for power in range(4, finest + 1)]
    print(f"heun3 on {paths} paths, against {reference_steps:,} compiled steps on the same paths")
    study = torchrough.convergence_study(g, y0, bm, steps, "heun3", reference_steps=reference_steps)
    print(study)
    study.plot(args.figure)
    print(f"saved {args.figure}")
    return study


if __name__ == "__main__":
    main()
