"""An MkDocs hook that lays the site out as the repository is, so that one relative link works in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel


def on_files(files: Files, config: MkDocsConfig) -> Files:
    docs = Path(config.docs_dir)
    root = docs.parent
    pages = [Path(file.abs_src_path) for file in files if file.src_dir == config.docs_dir]
    names = [path.relative_to(root).as_posix() for path in (root / "README.md", *pages, *root.glob("examples/*.py"))]
    place = (str(root), config.site_dir, config.use_directory_urls)
    ours = [File(name, *place, inclusion=InclusionLevel.INCLUDED) for name in names]
    return Files([*ours, *(file for file in files if file.src_dir != config.docs_dir)])
