"""MkDocs hooks. The manual is written to be read as plain files, and these make a site of the same text."""

import posixpath
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]
FROM_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}

# Code comes first, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(r"(?ms:^```.*?^```)|`[^`\n]*`|\]\((?!\w+:|#)([^)#\s]+)(#[^)]*)?\)")
API_NAME = re.compile(r"^\| \[`([\w.]+)`\]\(\.\./([\w/]+)\.py\)", re.M)


def on_files(files, config):
    sources = {f"docs/{file.src_uri}": file.src_uri for file in files.documentation_pages()} | FROM_ROOT
    outside = set()
    for source, page in sources.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = relinked(with_docstrings(text) if page == "api.md" else text, source, outside)
        if source not in FROM_ROOT:
            files.remove(files.get_file_from_path(page))
        files.append(File.generated(config, page, content=text))
    for path in sorted(outside):
        files.append(File.generated(config, page_of(path), content=listing(path), inclusion=InclusionLevel.NOT_IN_NAV))
    files.append(File.generated(config, "site/code.css", content=HtmlFormatter().get_style_defs(".highlight")))
    return files


def page_of(path):
    """Where a path of the checkout is in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return FROM_ROOT.get(path) or f"checkout/{re.sub(r'[./]', '-', path)}.md"


def relinked(text, source, outside):
    """The text with its links leading within the site. `outside` gains the paths that need a page for that."""

    def link(match):
        if not match[1]:
            return match[0]
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), match[1]))
        if path.startswith(("..", "/")) or not (ROOT / path).exists():
            raise PluginError(f"{source} links to {match[1]}, which is not in the checkout.")
        if not path.startswith("docs/") and path not in FROM_ROOT:
            outside.add(path)
        return f"]({posixpath.relpath(page_of(path), posixpath.dirname(page_of(source)) or '.')}{match[2] or ''})"

    return CODE_OR_LINK.sub(link, text)


def listing(path):
    """A page that shows a text file, or those directly in a folder."""
    target, parts = ROOT / path, [f"# {path}"]
    for file in sorted(filter(Path.is_file, target.iterdir())) if target.is_dir() else [target]:
        if file != target:
            parts.append(f"## {file.name}")
        parts.append(f"````{file.suffix[1:] or 'text'}\n{file.read_text(encoding='utf-8').rstrip()}\n````")
    return "\n\n".join(parts)


def with_docstrings(text):
    """After each section of api.md, the docstrings of the names in its table, which then link to them."""
    sections = []
    for section in re.split(r"(?m)^(?=## )", text):
        for name, file in API_NAME.findall(section):
            target = f"{file.replace('/', '.')}.{name.rpartition('.')[2]}"
            section = section.replace(f"[`{name}`](../{file}.py)", f"[`{name}`](#{target})")
            section += f"\n::: {target}\n    options:\n      heading: {name}\n      toc_label: {name}\n"
            if file.startswith("daskinterp/terms/"):  # their other members are for the engine
                section += "      members: false\n"
        sections.append(section)
    return "\n".join(sections)
