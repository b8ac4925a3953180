"""The one HTML file, put together from a page's content and the files in `assets`."""

import base64
import hashlib
import html
import json
from importlib.resources import files
from string import Template

# The page's own scripts, which share one scope. Each may use those before it as it loads.
SCRIPTS = """
    numbers unpacking elements sheet viewport raster basemap flow tracks drift plan eddies
    chart curves point legend timeline gestures main
"""


def document(content: dict[str, object], title: str, subtitle: str, caveat: str) -> str:
    """Return the HTML of a page. The `caveat` is the line that opens its notes."""
    style = "\n".join([_asset("uplot/uPlot.min.css"), _asset("page.css")])
    library = f"/* uPlot\n{_asset('uplot/LICENSE')}*/\n{_asset('uplot/uPlot.iife.min.js')}"
    own = "\n".join(_asset(f"{name}.js") for name in SCRIPTS.split())
    script = f'{library}\n(() => {{\n"use strict";\n{own}}})();\n'
    # The browser may load nothing from anywhere, and may run only this script.
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    # With no "<" in it, no text from a user's file can end the element that holds the content.
    data = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c")
    texts = {"title": title, "subtitle": subtitle, "caveat": caveat}
    escaped = {name: html.escape(text) for name, text in texts.items()}
    page = Template(_asset("page.html"))
    return page.substitute(escaped, policy=policy, style=style, script=script, content=data)


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    """Return how a Content-Security-Policy names an inline script or style."""
    digest = hashlib.sha256(text.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
