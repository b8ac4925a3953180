"""LaTeX as MathML, which a browser draws without any script or download.

The converter writes some MathML that Chromium ignores, so that is rewritten here.
"""

import html
import re
import unicodedata

from latex2mathml.converter import convert

BOLD_SYMBOL = re.compile(r'<(?P<tag>\w+) mathvariant="(?P<style>bold|bold-italic)">(?P<text>[^<]*)')
FUNCTION_NAME = re.compile(r"<mi>(?P<name>cos|exp|ln|log|sin|tan|tanh)</mi>")
MATHEMATICAL_LETTERS = range(0x1D400, 0x1D800)  # Unicode's block of styled letters and digits
EQUIVALENT_LATEX = {
    "{aligned}": "{align*}",
    r"\thinspace": r"\,",
    r"\lvert": r"\left|",
    r"\rvert": r"\right|",
}


def to_mathml(latex: str, display: str) -> str:
    """Return `latex` as MathML, for the `display` "block" or "inline"."""
    for written, equivalent in EQUIVALENT_LATEX.items():
        latex = latex.replace(written, equivalent)
    mathml = convert(latex, display=display)
    mathml = BOLD_SYMBOL.sub(_as_bold_characters, mathml)
    # Brackets sit close to what they enclose, as they do in LaTeX.
    mathml = mathml.replace('fence="true"', 'fence="true" lspace="0" rspace="0"')
    # As an operator, a function's name gets some space around it.
    return FUNCTION_NAME.sub(r'<mo lspace="0.167em" rspace="0.167em">\g<name></mo>', mathml)


def unsupported_parts(mathml: str) -> list[str]:
    """Return the commands that were not converted, and the styles that a browser would drop."""
    return re.findall(r'\\[A-Za-z]+|mathvariant="(?!normal)[^"]*"', mathml)


def _as_bold_characters(symbol: re.Match) -> str:
    """Write a bold symbol in Unicode's bold characters, so that a vector differs from a number."""
    prefix = f"MATHEMATICAL {symbol['style'].upper().replace('-', ' ')} "
    styled = {}
    # In this block, the plain bold characters come before the other bold styles.
    for character in map(chr, MATHEMATICAL_LETTERS):
        if unicodedata.name(character, "").startswith(prefix):
            plain_code = unicodedata.decomposition(character).removeprefix("<font> ")
            styled.setdefault(int(plain_code, 16), character)
    text = html.unescape(symbol["text"]).translate(styled)
    return f"<{symbol['tag']}>{html.escape(text)}"
