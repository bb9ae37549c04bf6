"""Every Python block of the README and the docs, and every example, run as a user would: today's and each release's."""

import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parents[2]


def manuals():
    """For today and for each release, the text of each page and example by its path."""
    files = (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("examples/*.py")))
    yield "today", {file.relative_to(ROOT).as_posix(): file.read_text() for file in files}
    for record in sorted(Path(__file__).parent.glob("*/manual.tar.gz")):
        with tarfile.open(record) as archive:
            yield record.parent.name, {f.name: archive.extractfile(f).read().decode() for f in archive if f.isfile()}


def programs():
    """Each distinct page of code and each distinct example, by a name for its test."""
    pages, examples = {}, {}
    for version, files in manuals():
        scripts = {Path(name).name: text for name, text in files.items() if name.endswith(".py")}
        for name, text in files.items():
            if code := "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
                pages.setdefault(code, pytest.param(code, id=f"{version}-{name}"))
        for name, text in scripts.items():
            imported = (
                source
                for other, source in scripts.items()
                if re.search(rf"import.*{other[:-3]}|from {other[:-3]}", text)
            )
            examples.setdefault((text, *imported), pytest.param(name, scripts, id=f"{version}-{name}"))
    return list(pages.values()), list(examples.values())


PAGES, EXAMPLES = programs()


def run(folder, *arguments):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    result = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("code", PAGES)
def test_code_blocks(code, tmp_path):
    (tmp_path / "page.py").write_text(code)
    # Releases that did not yet warn of it show such a gradient.
    run(tmp_path, "-W", "error::UserWarning", "-W", "ignore:A gradient passes through a `stop`", "page.py")


@pytest.mark.parametrize(("example", "scripts"), EXAMPLES)
def test_example(example, scripts, tmp_path):
    for name, text in scripts.items():
        (tmp_path / name).write_text(text)
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    run(tmp_path, *(launcher if example.endswith("_ddp.py") else []), example, "--quick", "--figure", "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 1000
