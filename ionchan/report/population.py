"""The report of a population. The page's layout is in ``population.html``."""

import base64
from pathlib import Path

import jinja2
import pandas as pd

from ionchan.analysis.population.result import Population
from ionchan.base import files
from ionchan.base.tables import for_people, p_text
from ionchan.report import REPORT

_FIGURES = {"patches": "population.png", "contrasts": "contrasts.png"}
_WITHOUT = {table: f"{table}_without_flagged.csv" for table in ("cohorts", "contrasts")}


def save_population(found: Population, folder: Path) -> None:
    """Write the tables and figures into ``folder``, and a page that holds them all."""
    for name in [*_WITHOUT.values(), _FIGURES["contrasts"]]:
        # An earlier run's must not pass for this one's.
        files.refuse_overwrite(folder / name, found._inputs)
        with files.reading(folder / name):
            (folder / name).unlink(missing_ok=True)
    found.save(folder)
    for table, name in _WITHOUT.items() if found.without is not None else ():
        files.write_table(folder / name, getattr(found.without, table))
    images = {
        key: base64.b64encode((folder / name).read_bytes()).decode()
        for key, name in _FIGURES.items()
        if (folder / name).exists()
    }
    checks = found.checks.assign(p_residuals=found.checks["p_residuals"].map(p_text))
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    page = pages.get_template("population.html").render(
        found=found,
        summary=found.summary(),
        images=images,
        own_fits={cohort: _own_fits(found, cohort) for cohort in found.cohorts.index.unique(0)},
        checks=checks.rename(columns={"p_residuals": "p of residuals"}).reset_index(1),
    )
    files.write_text(folder / REPORT, page)


def _own_fits(found: Population, cohort: str) -> pd.DataFrame:
    """As text: a column for each patch, after their mean, its standard error and their number."""
    means = found.cohorts.loc[cohort].query("status != 'fixed'")
    own = found.patches.xs(cohort, level="cohort")["own"]
    averages = found.averages.loc[cohort].reindex(means.index)

    def text(values: pd.Series) -> pd.DataFrame:
        """In the unit that suits the cohort's mean."""
        table = means[["value", "unit"]].assign(se=values)
        return for_people(table).reindex(columns=["se", "unit"]).fillna({"se": "-", "unit": ""})

    mean = text(averages["mean"])
    columns = {
        "unit": mean["unit"],
        "mean ± SEM": (mean["se"] + " ± " + text(averages["sem"])["se"]).str.removesuffix(" ± -"),
        "n": averages["n"],
    }
    patches = {f"{patch} ": text(own[patch])["se"] for patch in own.index.unique("patch")}
    return pd.DataFrame(columns | patches)
