"""Make the tutorial's pictures by following it: ``python -m docs.pictures``. It needs Chromium."""

import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from selenium import webdriver

from tests.test_manual import ROOT, follow_tutorial

PAGES = {"review": "cell-idealised/review.html", "report": "markov/report.html"}
WIDEST = 1300


def photograph(pages):
    options = webdriver.ChromeOptions()
    for flag in ("--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1200,950"):
        options.add_argument(flag)
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        for name, page in pages.items():
            browser.get(Path(page).resolve().as_uri())
            browser.save_screenshot(f"{name}.png")


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "data", "data")
        print(*follow_tutorial().values(), sep="\n")
        photograph(PAGES)
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDEST, WIDEST))
            picture.quantize(128).save(ROOT / f"docs/images/tutorial-{path.name}", optimize=True)
