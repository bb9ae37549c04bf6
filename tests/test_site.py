"""The manual is whole, and its site's build notices when it is not. `scripts/docs` builds the real one."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchrough

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def targets(page):
    return {(page.parent / link).resolve() for link in re.findall(r"]\(([^)#]+)", page.read_text(encoding="utf-8"))}


@pytest.mark.parametrize("example", sorted(file.stem for file in ROOT.glob("examples/*.py")))
def test_an_example_is_listed_and_has_its_picture(example):
    picture = ROOT / "docs" / "images" / f"{example.removesuffix('_ddp')}.png"  # several processes draw what one does
    assert picture.is_file()
    assert any(picture.resolve() in targets(page) for page in PAGES)
    assert f"`{example}.py`" in (ROOT / "docs/first-steps/examples.md").read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert {page.resolve() for page in pages} <= targets(readme)


def test_the_api_page_has_every_public_name():
    public = [
        f"{module.__name__}.{name}"
        for module in (torchrough, torchrough.nn, torchrough.trees)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    ]
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    # A function whose module has its name is asked for as `torchrough.rdeint.rdeint`.
    listed = [re.sub(r"(\.\w+)\1$", r"\1", name) for name in re.findall(r"^::: (\S+)$", page, re.MULTILINE)]
    assert sorted(listed) == sorted(public)


@pytest.mark.manual
@pytest.mark.parametrize(
    ("file", "text", "complaint"),
    [
        ("docs/page.md", "[a](../README.md#itô-and-rdeint) [b](../examples/script.py)", None),
        ("README.md", "[a](docs/absent.md)", "absent.md"),
        ("README.md", "[a](docs/page.md#absent)", "#absent"),
        ("docs/page.md", "[a](#absent)", "#absent"),
        ("docs/page.md", "![a](images/absent.png)", "absent.png"),
        ("docs/page.md", "[a](../examples/absent.py)", "absent.py"),
        ("docs/unlisted.md", "# Not in the navigation", "unlisted.md"),
    ],
)
def test_a_broken_link_fails_the_build(file, text, complaint, tmp_path):
    """With the real configuration, on two small pages."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    settings = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[0]
    files = {
        "mkdocs.yml": settings + "\nnav: [README.md, docs/page.md]",
        "README.md": "# Itô and `rdeint`\n\n",
        "docs/page.md": "# Page\n\n",
        "examples/script.py": "",
        "torchrough/__init__.py": "",
    }
    for name, content in (files | {file: files.get(file, "") + text}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content, encoding="utf-8")
    result = subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode == 0) == (complaint is None), result.stderr
    assert complaint is None or (complaint in result.stderr and "strict mode" in result.stdout + result.stderr)
