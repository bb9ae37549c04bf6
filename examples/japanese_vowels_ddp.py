"""The classifier of japanese_vowels.py, with each batch shared among processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 --master-port 29500 examples/japanese_vowels_ddp.py
"""

import argparse
import os

import torch
from japanese_vowels import BATCH, CHOSEN, EPOCHS, classifier, confusion, load, report, standardised, train
from torch import distributed
from torch.nn.parallel import DistributedDataParallel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that this works")
    parser.add_argument("--figure", default="japanese_vowels_ddp.png")
    args = parser.parse_args()
    epochs, seeds = (2, 1) if args.quick else (EPOCHS, 3)
    if "RANK" not in os.environ:
        parser.error(f"start this with torchrun. {__doc__}")
    rank, processes = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if processes > BATCH:
        parser.error(f"{processes} processes cannot share a batch of {BATCH}. Use fewer.")

    distributed.init_process_group("gloo")
    try:
        training, test = standardised(load("TRAIN"), load("TEST"))
        losses, counts = [], []
        for seed in range(seeds):
            model = classifier(CHOSEN, seed)
            shared = DistributedDataParallel(model)
            curve = torch.tensor(train(shared, training, CHOSEN.noise, epochs, seed, rank, processes))
            distributed.all_reduce(curve)
            losses.append((curve / processes).tolist())
            counts.append(confusion(model, test))
        if rank == 0:
            report(losses, counts, args.figure)
    finally:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
