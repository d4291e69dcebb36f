"""MkDocs hooks: the README and the changelog become pages, and maths becomes MathML."""

import html
import re
from itertools import groupby
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
ROOT_PAGES = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
OUTSIDE_LINK = re.compile(r"\[([^\]]*)\]\((?!docs/|#|https?:|CHANGELOG)[^)]*\)")
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    for name, path in ROOT_PAGES.items():
        text = OUTSIDE_LINK.sub(r"\1", path.read_text(encoding="utf-8")).replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((\.\./)?CHANGELOG\.md", "](changelog.md", markdown)


def on_page_content(content, **_):
    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    content = content.replace("<p>::</p>", "")  # a docstring's mark for a literal block
    # The converter writes \sim as a letter, with no space around it.
    return MATHS.sub(mathml, content).replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")


class GroupParameters(griffe.Extension):
    """Keep ``draws, tune`` as one entry. Split, both would show the first's type and default."""

    def on_object(self, *, obj, **_):
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, lambda item: (item.description, item.annotation))
                section.value = [_joined(list(group), obj.docstring.value) for _, group in groups]


def _joined(group, docstring):
    first, names = group[0], ", ".join(item.name for item in group)
    if len(group) == 1:
        return first
    stated = first.annotation if f"{names} : " in docstring else None
    return griffe.DocstringParameter(names, description=first.description, annotation=stated)
