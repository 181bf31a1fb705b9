"""The sidebar is made from the links of index.md, so that the page needs no directive and reads as a plain file."""

import re

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx


def add_toctrees(app: Sphinx, docname: str, source: list[str]) -> None:
    """Give each section of the index a hidden toctree of the pages that start a row of its table."""
    if docname == app.config.root_doc:
        for section in source[0].split("\n## ")[1:]:
            title = section.partition("\n")[0]
            if rows := re.findall(r"^\| \[(.*?)\]\((\S+)\.md\)", section, re.MULTILINE):
                pages = "".join(f"{label} <{page}>\n" for label, page in rows)
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}```\n"


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_toctrees)
    app.add_lexer("csv", TextLexer)
    return {"parallel_read_safe": True}
