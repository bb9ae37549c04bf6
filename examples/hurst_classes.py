"""Tell how rough a path is, with a neural RDE that reads each window's realised variance and one that does not.

The task is from "Random Controlled Differential Equations" (ICLR 2026). There are eight classes of fractional
Brownian motion, H = 0.05, 0.15, ..., 0.75, with three channels, 256 points on [0, 1] and 50 training paths a class.
In its harder form each channel of each path is standardised, so that the size of the steps tells less.
"""

import argparse
import math
import statistics
from itertools import product
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import cross_entropy, pad
from tqdm import tqdm

import torchrough
from torchrough.nn import NeuralRDE

HURSTS = [0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75]
CLASSES, CHANNELS, POINTS = len(HURSTS), 3, 256
PATHS = {"training": 50, "validation": 500, "test": 1000}  # of each class
BATCH, EPOCHS, SEEDS = 50, 40, 3


class Case(NamedTuple):
    task: str
    variation: bool

    def __str__(self) -> str:
        return f"{self.task}, variation={self.variation}"


class Settings(NamedTuple):
    depth: int
    window: int
    weight_decay: float


CANDIDATES = [Settings(*values) for values in product((1, 2), (5, 17, 51), (0.1, 1.0, 2.0))]
CHOSEN = {  # the winners of --select
    Case("raw", False): Settings(depth=2, window=5, weight_decay=1.0),
    Case("raw", True): Settings(depth=1, window=51, weight_decay=0.1),
    Case("standardised", False): Settings(depth=2, window=5, weight_decay=2.0),
    Case("standardised", True): Settings(depth=1, window=17, weight_decay=1.0),
}


class Data(NamedTuple):
    paths: Tensor  # (paths, points, channels)
    classes: Tensor


def draw(task: str, split: str, seed: int, count: int) -> Data:
    """`count` paths of each class. Each split and seed has noise of its own, which the two tasks share."""
    classes, entropy = torch.arange(CLASSES).repeat_interleave(count), seed * len(PATHS) + list(PATHS).index(split)
    hurst = torch.tensor(HURSTS, dtype=torch.float64)[classes, None]  # one for each path
    bm = torchrough.FractionalBrownianInterval(
        0, 1, (len(classes), CHANNELS), entropy=entropy, dt=1 / (POINTS - 1), hurst=hurst
    )
    paths = pad(bm.increments(bm.grid).cumsum(0).transpose(0, 1), (0, 0, 1, 0))  # each starts at 0
    if task == "standardised":
        paths = (paths - paths.mean(1, keepdim=True)) / paths.std(1, keepdim=True)
    return Data(paths, classes)


def train(case: Case, settings: Settings, seed: int, epochs: int) -> NeuralRDE:
    data = draw(case.task, "training", seed, PATHS["training"])
    torch.manual_seed(seed)
    model = NeuralRDE(
        CHANNELS, 16, CLASSES, settings.depth, settings.window, variation=case.variation, width=32, compile=True
    )
    first, terms = model.windows(data.paths)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=settings.weight_decay)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-2, epochs * (len(first) // BATCH))
    for _ in tqdm(range(epochs), desc=f"{case}, seed {seed}", unit="epoch", leave=False):
        for batch in torch.randperm(len(first)).view(-1, BATCH):
            optimiser.zero_grad()
            cross_entropy(model((first[batch], terms[batch])), data.classes[batch]).backward()
            optimiser.step()
            schedule.step()
    return model


@torch.no_grad()
def confusion(model: NeuralRDE, data: Data) -> Tensor:
    """Counts, with a row for each true class and a column for each guess."""
    pairs = CLASSES * data.classes + model(data.paths).argmax(1)
    return pairs.bincount(minlength=CLASSES**2).view(CLASSES, CLASSES)


def accuracy(counts: Tensor) -> float:
    return int(counts.trace()) / int(counts.sum())


def select(case: Case, epochs: int, count: int) -> tuple[Settings, float]:
    """The best settings and their accuracy on validation paths, with a seed that the final runs do not use."""
    validation, scores = draw(case.task, "validation", SEEDS, count), {}
    for settings in CANDIDATES:
        scores[settings] = accuracy(confusion(train(case, settings, SEEDS, epochs), validation))
        print(f"{case}, {settings}: validation accuracy {scores[settings]:.3f}", flush=True)
    return max(scores.items(), key=lambda item: item[1])


class Accuracy(NamedTuple):
    mean: float
    error: float
    paths: int
    by_seed: list[float]


def report(case: Case, counts: list[Tensor]) -> Accuracy:
    """The error is that of sampling the test paths. The spread of the seeds shows that of training."""
    scores, total = [accuracy(table) for table in counts], torch.stack(counts).sum(0)
    mean, paths = statistics.mean(scores), int(total.sum())
    error = math.sqrt(mean * (1 - mean) / paths)
    by_seed = ", ".join(f"{score:.3f}" for score in scores)
    print(f"{case}: test accuracy {mean:.3f} ± {error:.4f} on {paths} paths (by seed: {by_seed})", flush=True)
    return Accuracy(mean, error, paths, scores)


def plot(totals: dict[Case, Tensor], file: str) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    for task, (left, *others) in zip(("raw", "standardised"), figure.subplots(2, 3), strict=True):
        times, paths = torch.linspace(0, 1, POINTS).numpy(), draw(task, "training", 0, 1).paths.numpy()
        for index in (0, 3, 7):
            left.plot(times, paths[index, :, 0], linewidth=0.8, label=f"H = {HURSTS[index]}")
        left.set(xlabel="time", title=f"{task.capitalize()} paths, one channel")
        left.legend()
        for variation, axes in zip((False, True), others, strict=True):
            total = totals[Case(task, variation)]
            shares = total / total.sum(1, keepdim=True)
            axes.imshow(shares.numpy(), cmap="Blues", vmin=0, vmax=1)
            for row, column in (shares >= 0.005).nonzero().tolist():
                share = float(shares[row, column])
                colour = "white" if share > 0.5 else "black"
                axes.text(column, row, f"{share:.0%}", ha="center", va="center", color=colour, fontsize=8)
            axes.set_xticks(range(CLASSES), map(str, HURSTS))
            axes.set_yticks(range(CLASSES), map(str, HURSTS))
            axes.set(xlabel="guess", ylabel="true H", title=f"variation={variation}: accuracy {accuracy(total):.3f}")
    figure.savefig(file)
    print(f"saved {file}")


def main(argv: list[str] | None = None) -> dict[Case, Accuracy]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--select", action="store_true", help="first choose the settings, on validation paths alone")
    parser.add_argument("--figure", default="hurst_classes.png")
    args = parser.parse_args(argv)
    epochs, seeds = (2, 2) if args.quick else (EPOCHS, SEEDS)
    sizes = dict.fromkeys(PATHS, 5) if args.quick else PATHS

    chosen = {case: select(case, epochs, sizes["validation"])[0] for case in CHOSEN} if args.select else CHOSEN
    accuracies, totals = {}, {}
    for case, settings in chosen.items():
        print(f"{case}: training with {settings}")
        models = [train(case, settings, seed, epochs) for seed in range(seeds)]
        counts = [confusion(model, draw(case.task, "test", seed, sizes["test"])) for seed, model in enumerate(models)]
        accuracies[case] = report(case, counts)
        totals[case] = torch.stack(counts).sum(0)
    plot(totals, args.figure)
    return accuracies


if __name__ == "__main__":
    main()
