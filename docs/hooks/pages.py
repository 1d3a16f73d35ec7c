"""MkDocs hook: one set of Markdown files reads well both in the repository and on the site.

Links are written as paths in the repository. The README, the benchmarks' pages and the examples
lie outside docs/, so this adds them to the site and points the links at their places there.
"""

import logging
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
OUTSIDE = ("README.md", "LICENSE", "benchmarks/*.md", "conf/*", "examples/*.py")
_LINK = re.compile(r'(\]\(|<img src=")(?![a-z]+:|#|/)([^)#"\s]+)')
_MARKER = re.compile(r"^<!-- (begin \S+|end) -->$", re.MULTILINE)
_REMOTE = re.compile(r'(?:\bsrc|<link\b[^>]*\bhref)="((?:https?:)?//[^"]*)')

log = logging.getLogger("mkdocs.hooks.pages")


def site_path(path: str) -> str:
    """Where the site keeps a file of the repository."""
    return "index.md" if path == "README.md" else path.removeprefix("docs/")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            place = site_path(path.relative_to(ROOT).as_posix())
            files.append(File.generated(config, place, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    written_in = Path(page.file.abs_src_path).resolve().relative_to(ROOT.resolve()).parent
    shown_in = posixpath.dirname(page.file.src_uri) or "."

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(f"{written_in.as_posix()}/{link[2]}")
        return link[1] + posixpath.relpath(site_path(target), shown_in)

    # In a table's code span a repository's viewer needs a bar escaped, and MkDocs needs it bare.
    return _MARKER.sub("", _LINK.sub(moved, markdown)).replace(r"`\|`", "`|`")


def on_post_page(output: str, page: Page, **_: object) -> None:
    """The manual is read on closed networks. A warning fails the strict build."""
    for address in _REMOTE.findall(output):
        log.warning("%s would fetch %s from another host.", page.file.src_uri, address)
