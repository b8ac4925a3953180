"""What MkDocs calls while it builds the site. `mkdocs.yml` names this file.

The pages in `docs/` are written to be read in the repository. These hooks add what only the site
has: the generated reference, links to it, and equations as MathML.
"""

import html
import logging
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from site_interface import command_parsers, public_groups
from site_math import to_mathml, unsupported_parts
from site_reference import commands_page, defining_paths, name_page

CHANGELOG = Path(__file__).parents[1] / "CHANGELOG.md"
CHANGELOG_PAGE = "changelog.md"
COMMANDS_PAGE = "commands.md"
LINK = re.compile(r"\[(?P<text>[^\]]+)\]\((?P<target>\.\./[^)]+)\)")
# The arithmatex extension leaves each equation in this form.
EQUATION = re.compile(
    r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL
)

log = logging.getLogger("mkdocs.hooks.torchlda")


def on_config(config: MkDocsConfig) -> None:
    """List the generated pages in the Reference part of the navigation."""
    (reference,) = (part["Reference"] for part in config.nav if "Reference" in part)
    reference.append({"Commands": COMMANDS_PAGE})
    for group, names in public_groups().items():
        reference.append({group: [{name: _page_of(name)} for name in names]})
    reference.append({"Changelog": CHANGELOG_PAGE})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the generated pages."""
    changelog = CHANGELOG.read_text(encoding="utf-8").replace("](docs/", "](")
    pages = {COMMANDS_PAGE: commands_page(), CHANGELOG_PAGE: changelog}
    paths = defining_paths()
    for names in public_groups().values():
        for name, members in names.items():
            pages[_page_of(name)] = name_page(name, paths[name], members)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Adapt a page's links to the site."""
    if page.file.src_uri == "reference.md":
        markdown = _link_to_generated_pages(markdown)
    return LINK.sub(lambda link: _within_site(link, page.file.src_uri), markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn a page's equations into MathML."""
    return EQUATION.sub(lambda equation: _mathml(equation, page.file.src_uri), content)


def _page_of(name: str) -> str:
    return f"reference/{name}.md"


def _link_to_generated_pages(markdown: str) -> str:
    """Make a link of each name and command in the first column of the overview's tables."""
    name_targets = {name: _page_of(name) for name in defining_paths()}
    command_targets = {f"torchlda {name}": f"{COMMANDS_PAGE}#{name}" for name in command_parsers()}
    targets = name_targets | command_targets

    def link_names(cell: re.Match) -> str:
        return re.sub(r"`([^`]+)`", lambda code: f"[{code[0]}]({targets[code[1]]})", cell[0])

    return re.sub(r"^\|[^|]+", link_names, markdown, flags=re.MULTILINE)


def _within_site(link: re.Match, source: str) -> str:
    """Return `link`, or only its text if it leads to a file that the site does not have."""
    folder = posixpath.dirname(source)
    target = posixpath.normpath(posixpath.join(folder, link["target"]))
    if target == f"../{CHANGELOG.name}":
        return f"[{link['text']}]({posixpath.relpath(CHANGELOG_PAGE, folder or '.')})"
    return link["text"] if target.startswith("../") else link[0]


def _mathml(equation: re.Match, source: str) -> str:
    """Return `equation` as MathML, and warn of any part of it that would be drawn wrongly."""
    tag = equation["tag"]
    mathml = to_mathml(html.unescape(equation["latex"]), "block" if tag == "div" else "inline")
    for part in unsupported_parts(mathml):
        log.warning("%s: an equation has %s, which the site cannot show.", source, part)
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'
