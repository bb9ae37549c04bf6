"""Tell nine speakers apart with a neural RDE, from utterances of 7 to 29 frames in 12 channels.

The data are JapaneseVowels, from the UCI and UEA archives, as shipped in sktime: M. Kudo, J. Toyama and
M. Shimbo, "Multidimensional curve classification using passing-through regions", Pattern Recognition
Letters 20 (1999), 1103-1111.
"""

import argparse
import statistics
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from sktime.datasets import load_japanese_vowels  # type: ignore[import-untyped]
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from tqdm import tqdm

import torchrough

CHANNELS, SPEAKERS, BATCH, EPOCHS = 12, 9, 30, 30


class Settings(NamedTuple):
    depth: int
    noise: float  # the standard deviation of what is added to each training frame


CANDIDATES = [Settings(depth, noise) for depth in (1, 2) for noise in (0.0, 0.4, 0.8)]
CHOSEN = Settings(depth=1, noise=0.8)  # the winner of --select


class Data(NamedTuple):
    series: Tensor  # (utterances, frames, channels), padded with NaN
    speakers: Tensor


def load(split: str) -> Data:
    frames, labels = load_japanese_vowels(split=split, return_type="df-list")
    series = [torch.tensor(frame.to_numpy(), dtype=torch.float32) for frame in frames]
    padded = nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=torch.nan)
    return Data(padded, torch.tensor([int(label) - 1 for label in labels]))


def standardised(training: Data, held_out: Data) -> tuple[Data, Data]:
    """Both, by the statistics of the first."""
    mean = training.series.nanmean((0, 1))
    deviation = (training.series - mean).square().nanmean((0, 1)).sqrt()
    first, second = (Data((series - mean) / deviation, speakers) for series, speakers in (training, held_out))
    return first, second


def classifier(settings: Settings, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return torchrough.nn.NeuralRDE(CHANNELS, 32, SPEAKERS, settings.depth, window=4, width=32, compile=True)


def train(
    model: nn.Module, data: Data, noise: float, epochs: int, seed: int, rank: int = 0, processes: int = 1
) -> list[float]:
    """Returns each epoch's mean loss. All processes draw the same batches, and each takes its share."""
    generator, losses = torch.Generator().manual_seed(seed), []
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, epochs * (len(data.series) // BATCH))
    for _ in tqdm(range(epochs), desc=f"seed {seed}", unit="epoch", leave=False, disable=rank > 0):
        batches, total = torch.randperm(len(data.series), generator=generator).view(-1, BATCH), 0.0
        for batch in batches:
            series = data.series[batch] + noise * torch.randn(BATCH, *data.series.shape[1:], generator=generator)
            logits, speakers = model(series[rank::processes]), data.speakers[batch][rank::processes]
            # Processes' gradients are averaged, so this weight is right for unequal shares too.
            loss = cross_entropy(logits, speakers, reduction="sum", label_smoothing=0.1) * processes / BATCH
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            total += loss.item()
        losses.append(total / len(batches))
    return losses


@torch.no_grad()
def confusion(model: nn.Module, data: Data) -> Tensor:
    """Counts, with a row for each true speaker and a column for each guess."""
    pairs = SPEAKERS * data.speakers + model(data.series).argmax(1)
    return pairs.bincount(minlength=SPEAKERS**2).view(SPEAKERS, SPEAKERS)


def accuracy(counts: Tensor) -> float:
    return float(counts.trace() / counts.sum())


def select(data: Data, epochs: int) -> Settings:
    """By accuracy, then loss, on every third utterance. They are sorted by speaker, so that split is balanced."""
    held_out, scores = torch.arange(len(data.series)) % 3 == 0, {}
    training, validation = standardised(
        *(Data(data.series[rows], data.speakers[rows]) for rows in (~held_out, held_out))
    )
    for settings in CANDIDATES:
        model = classifier(settings, seed=0)
        train(model, training, settings.noise, epochs, seed=0)
        score = accuracy(confusion(model, validation))
        loss = cross_entropy(model(validation.series), validation.speakers).item()
        print(f"{settings}: validation accuracy {score:.1%}, loss {loss:.3f}", flush=True)
        scores[settings] = score, -loss
    return max(scores, key=scores.__getitem__)


class Accuracy(NamedTuple):
    mean: float
    by_seed: list[float]


def report(losses: list[list[float]], counts: list[Tensor], path: str) -> Accuracy:
    """Print and plot the results of all seeds."""
    scores = [accuracy(table) for table in counts]
    mean = statistics.mean(scores)
    print(f"test accuracy {mean:.1%} (by seed: {', '.join(f'{s:.1%}' for s in scores)})")
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for seed, curve in enumerate(losses):
        left.plot(range(1, len(curve) + 1), curve, label=f"seed {seed}: {scores[seed]:.1%} on the test set")
    left.set(xlabel="epoch", ylabel="training loss")
    left.legend()
    total, speakers = torch.stack(counts).sum(0), range(1, SPEAKERS + 1)
    shares = total / total.sum(1, keepdim=True)
    right.imshow(shares, cmap="Blues", extent=(0.5, SPEAKERS + 0.5, SPEAKERS + 0.5, 0.5))
    for row, column in total.nonzero().tolist():
        colour = "white" if shares[row, column] > 0.5 else "black"
        right.text(column + 1, row + 1, int(total[row, column]), ha="center", va="center", color=colour)
    right.set(xlabel="guess", ylabel="speaker", xticks=speakers, yticks=speakers, title="Test set, all seeds")
    figure.savefig(path)
    print(f"saved {path}")
    return Accuracy(mean, scores)


def main(argv: list[str] | None = None) -> Accuracy:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--select", action="store_true", help="first choose the settings, on the training set alone")
    parser.add_argument("--figure", default="japanese_vowels.png")
    args = parser.parse_args(argv)
    epochs, seeds = (2, 1) if args.quick else (EPOCHS, 3)

    training = load("TRAIN")
    settings = select(training, epochs) if args.select else CHOSEN
    print(f"training with {settings}")
    training, test = standardised(training, load("TEST"))
    losses, counts = [], []
    for seed in range(seeds):
        model = classifier(settings, seed)
        losses.append(train(model, training, settings.noise, epochs, seed))
        counts.append(confusion(model, test))
    return report(losses, counts, args.figure)


if __name__ == "__main__":
    main()
