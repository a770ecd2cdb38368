"""The kinds of study whose reports are opened in a browser. Each is made in the working folder."""

import numpy as np
import pandas as pd

from tests import sheets
from tests.helpers import ANALYSE, EXTRACT, ROOT, replace_in, voxfc

MARKUP = "<img src=x onerror=alert(1)></script>$\\x{$"
QUICK = "--method noise-matched --bootstrap 100 --permutations 200"
SCHAEFER = next((ROOT / "voxfc_cli/inputs/atlases/schaefer_2018").glob("*_order.txt"))


def groups():
    """Every method, with motion, markup in a name, and enough pairs to draw in a second process."""
    voxfc("simulate --participants 40 --sites 2 --volumes 50 --regions 33 --motion --out .")
    labels = pd.read_csv("labels.tsv", sep="\t").replace("Cube_12", MARKUP)
    labels["network"] = [("Visual", "Default", "Salience")[k % 3] for k in labels.index]
    labels["Full name"] = ["Left-Thalamus, anterior", "Pons and medulla", *[""] * 31]
    labels.to_csv("labels.tsv", sep="\t", index=False)
    replace_in("config.toml", "[regress]", "[regress]\nbootstrap = 100\npermutations = 200")
    voxfc(ANALYSE)


def surface():
    sheets.write_sheets(sheets.draw_cohort())
    voxfc(sheets.ON_SHEETS)
    voxfc(f"regress run --formula group {QUICK}")


def repeated():
    voxfc("simulate --participants 30 --sites 1 --volumes 50 --visits 3 --effect 1 --out .")
    voxfc(EXTRACT)
    voxfc(f"regress run --formula 'diagnosis * years' --repeated visit {QUICK}")


def curve():
    voxfc("simulate --participants 100 --sites 1 --out .")
    voxfc(EXTRACT)
    voxfc(f"regress run --formula 'bs(age, df=4) + C(sex)' {QUICK}")


def cortex():
    """Schaefer's 19,900 pairs as region series.

    Motion raises every pair. Patients have a signal that the first 30 regions share, which is far
    stronger at one of three sites. Sex has no effect.
    """
    rng, names = np.random.default_rng(0), pd.read_csv(SCHAEFER, sep="\t", header=None)[1]
    people = pd.DataFrame({"participant_id": [f"sub-{k}" for k in range(90)]})
    people["diagnosis"], people["sex"] = ["control", "autism"] * 45, ["F", "F", "M"] * 30
    people["site"], people["timeseries"] = (
        np.repeat(list("ABC"), 30),
        people.participant_id + ".tsv",
    )
    people["mean_fd"] = rng.uniform(0.05, 0.5, 45).repeat(2).round(3)
    for row in people.itertuples():
        series = rng.standard_normal((100, 200)) + 1.5 * row.mean_fd * rng.standard_normal((100, 1))
        if row.diagnosis == "autism":
            series[:, :30] += (1.3 if row.site == "A" else 0.6) * rng.standard_normal((100, 1))
        np.savetxt(row.timeseries, series, "%.3f", "\t", header="\t".join(names), comments="")
    people.to_csv("manifest.csv", index=False)
    voxfc("extract manifest.csv --atlas schaefer200 --discard 0 --out run")
    voxfc("regress run --formula 'diagnosis + sex + site' --bootstrap 100 --permutations 200")
