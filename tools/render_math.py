"""A MkDocs hook that turns the manual's LaTeX into MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert

# Arithmatex leaves each formula in one of these elements, between \( \) or \[ \].
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_render_formula, content)


def _render_formula(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:  # The converter passes an unknown command through as text.
        raise ValueError(f"This formula has a command that cannot be rendered: {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'
