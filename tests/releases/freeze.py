"""Writes a release's record. `scripts/freeze-release` runs it with that release's code."""

import json
import sys
from pathlib import Path

import torch
from public_api import public_api
from stored_objects import MAKERS, read

import torchrough

if __name__ == "__main__":
    record, code = map(Path, sys.argv[1:])
    assert Path(torchrough.__file__).is_relative_to(code)
    lines = (f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in public_api().items())
    (record / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (record / "stored").mkdir()
    expected = {}
    for name, make in MAKERS.items():
        torch.manual_seed(0)
        stored = make()
        expected[name] = read(stored)
        torch.save(stored, record / "stored" / f"{name}.pt")
    torch.save(expected, record / "expected.pt")
