"""Bring the README and the other files beside `docs/` into the site, so that the same links work in a clone."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: Any) -> Files:
    examples = [
        path.relative_to(ROOT).as_posix() for path in ROOT.glob("examples/**/*") if path.suffix in (".py", ".toml")
    ]
    for source in ("README.md", "CHANGELOG.md", "CITATION.cff", *examples):
        files.append(File.generated(config, source.replace("README", "index"), abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return markdown if "/" in page.file.src_uri else re.sub(r"\]\((docs/|\.\./)", "](", markdown)


def on_page_content(html: str, page: Any, **_: Any) -> str:
    """MkDocs does not see the links in a notebook."""
    return re.sub(r'(href="[\w-]+)\.md', r"\1.html", html) if page.file.src_uri.endswith(".ipynb") else html
