"""Measure how long a page takes to open in headless Chromium, and list what it asks for.

    PYTHONPATH=. python scripts/time_page.py PAGE.html

The time runs from the request for the file until the map and the time series are drawn.
"""

import sys
import time
from pathlib import Path

from tests.products.view.browser import Browser

REPEATS = 3


def main(page: Path) -> None:
    print(f"{page.name}: {page.stat().st_size / 1e6:.1f} MB")
    for _ in range(REPEATS):
        browser = Browser(is_still=False)  # A new browser has nothing in its caches.
        try:
            start = time.perf_counter()
            browser.open(page, width=1366, height=768)
            seconds = time.perf_counter() - start
            others = [url for url in browser.requests() if url != page.as_uri()]
            print(f"{seconds:.2f} s, other requests: {others}, console: {browser.complaints()}")
        finally:
            browser.driver.quit()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
