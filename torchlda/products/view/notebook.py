"""How an `Analysis` displays itself in a notebook."""

import html

from torchlda.analysis.analysis import Analysis
from torchlda.analysis.gridding.announcement import announcement, expected_seconds
from torchlda.analysis.gridding.grid import choose_grid
from torchlda.core.errors import InputError
from torchlda.products.view.page import view

LONGEST_WAIT = 10  # seconds of mapping that merely looking at an analysis may start


def analysis_as_html(analysis: Analysis) -> str:
    """Return the page of an analysis if its map is quick to make, and else how to ask for it."""
    summary = f"<p><code>{html.escape(repr(analysis))}</code></p>"
    try:
        grid = choose_grid(analysis.survey, analysis.prior.current, analysis.settings)
    except InputError as refusal:
        return f"{summary}<p>{html.escape(str(refusal))}</p>"
    if analysis.method is None and expected_seconds(analysis, grid) <= LONGEST_WAIT:
        return summary + view(analysis.to_dataset())._repr_html_()
    work = html.escape(announcement(analysis, grid))
    return f"{summary}<p>To see its map, call <code>lda.view</code> on it. That means: {work}</p>"
