"""How quickly review.html responds in Chromium. `scaling` calls this on its large study."""

import shutil
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.common import row

# Resolves once the picture that is shown has been decoded and drawn.
_DRAWN = """async () => {
  await document.querySelector("#large img:not(.waiting)").decode();
  await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
}"""


def time_review(path: Path, ratings: int = 30) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()

        def until_drawn(action, *arguments) -> float:
            start = time.perf_counter()
            action(*arguments)
            page.evaluate(_DRAWN)
            return time.perf_counter() - start

        row("review.html, until its first picture", f"{until_drawn(page.goto, path.as_uri()):.2f}", "")
        row("The same, with the ratings in the browser", f"{until_drawn(page.reload):.2f}", "")
        page.keyboard.press("Home")
        steps = sorted(until_drawn(page.keyboard.press, "p") for _ in range(ratings))
        row(
            "From a key to the next picture: median, longest",
            f"{steps[ratings // 2]:.2f}, {steps[-1]:.2f}",
            "",
        )
