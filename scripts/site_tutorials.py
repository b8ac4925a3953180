"""Run the tutorials, and write what they print and draw into the manual.

    python scripts/site_tutorials.py [NAME ...]

A name is that of a page in `docs/tutorials`, such as `map`. Without one, all are run. The
screenshot of TensorBoard is taken only if `chromium` is on the PATH.
"""

import io
import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from site_examples import TUTORIALS, Block, run_tutorial

LARGEST_PICTURE = 150_000  # bytes
WIDEST_PICTURE = 1100  # pixels, a little more than the site's column of text
SHRINKING = 0.95  # A picture that is too large is scaled by this until it fits.
SCREENSHOT = "tensorboard.png"
TENSORBOARD_VIEW = "?darkMode=false#scalars&tagFilter=so_far"


def refresh(page: Path) -> None:
    """Run the tutorial `page` in an empty folder, and replace its outputs and its pictures."""
    with TemporaryDirectory() as folder, chdir(folder):
        outputs = run_tutorial(page, take_screenshot)
        write_outputs(page, outputs)
        for link in re.findall(r"\]\((pictures/[^)]+)\)", page.read_text(encoding="utf-8")):
            picture = page.parent / link
            made = list(Path().rglob(picture.name))
            if made:
                nearest = min(made, key=lambda path: len(path.parts))
                picture.write_bytes(small_png(nearest))
            else:
                print(f"{page.name} did not make {picture.name}.", file=sys.stderr)


def write_outputs(page: Path, outputs: dict[Block, str]) -> None:
    """Replace the content of each `text` block with what was printed."""
    text = page.read_text(encoding="utf-8")
    # Going backwards keeps the positions of the blocks that remain.
    for block, printed in reversed(outputs.items()):
        text = text[: block.start] + printed + text[block.end :]
    page.write_text(text, encoding="utf-8")


def small_png(path: Path) -> bytes:
    """Return the picture at `path` with 256 colours, and small enough for the repository."""
    original = Image.open(path).convert("RGB")
    scale = min(1.0, WIDEST_PICTURE / original.width)
    while True:
        size = (round(scale * original.width), round(scale * original.height))
        resized = original.resize(size, Image.Resampling.LANCZOS)
        encoded = io.BytesIO()
        resized.quantize(method=Image.Quantize.FASTOCTREE).save(encoded, "PNG", optimize=True)
        if encoded.tell() < LARGEST_PICTURE:
            return encoded.getvalue()
        scale *= SHRINKING


def take_screenshot(address: str) -> None:
    """Save a picture of the TensorBoard at `address` in the working folder."""
    chromium = shutil.which("chromium")
    if chromium is None:
        return
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={Path('browser').resolve()}",
        "--window-size=1100,900",
        "--virtual-time-budget=20000",  # milliseconds in which the page may draw its plots
        f"--screenshot={SCREENSHOT}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without this.
    command = [chromium, *flags, address + TENSORBOARD_VIEW]
    subprocess.run(command, check=True, capture_output=True, timeout=180)


if __name__ == "__main__":
    pages = {page.stem: page for page in TUTORIALS}
    for name in sys.argv[1:] or pages:
        refresh(pages[name])
