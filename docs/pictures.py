"""Make the tutorial's pictures by following it: ``python -m docs.pictures``. It needs Chromium."""

import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from tests.app.driving import Person, chromium, serving
from tests.test_manual import ROOT, follow_tutorial

WIDEST = 1366


def keep(path, name):
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((WIDEST, WIDEST))
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(ROOT / f"docs/images/{name}.png", optimize=True)


def photograph(person):
    for view in ("trace", "dwells", "mechanism", "results"):
        person.go(view)
        if view == "mechanism":
            person.click("[data-rate=O1_C1] text")
        if view == "results":
            person.click("#fit")
        person.browser.save_screenshot("view.png")
        keep("view.png", f"app-{view}")


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        with serving(Path()) as address, chromium() as browser:
            person = Person(browser, address, Path("example/spec.toml"))
            person.click("#example")
            photograph(person)
        shutil.copytree(ROOT / "data", "data")
        print(*follow_tutorial().values(), sep="\n")
        keep("figure.png", "tutorial-figure")
