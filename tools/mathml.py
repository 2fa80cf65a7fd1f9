"""A MkDocs hook that turns the manual's TeX into MathML, which browsers draw with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

# Under this name, a warning fails a strict build.
log = logging.getLogger("mkdocs.hooks.mathml")

# As pymdownx.arithmatex marks an equation: in a span if inline, and else in a div.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, *, page: Any, **_: Any) -> str:
    def drawn(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[2])
        # The converter knows this layout only by its other name.
        tex = tex.replace("{aligned}", "{align*}")
        mathml = convert(tex, display="inline" if tag == "span" else "block")
        # The converter passes on what it does not know as text.
        if unknown := re.search(r"\\[a-zA-Z]+|&(?!#?\w+;)", mathml):
            log.warning("%s: cannot draw %s in %s", page.file.src_uri, unknown[0], tex)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return EQUATION.sub(drawn, content)
