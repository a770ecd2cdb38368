"""False positives, bias and coverage of `extract --condition`, from files to coefficients.

Run with `python -m benchmarks.conditions`. Each cohort has 30 people and 100 pairs of regions, and
no two pairs share a region. All of a person's regions share one response to the task, whose shape
differs between people. Given those responses, the pairs and the cohorts are independent.

`sherlock` adds made-up blocks and such a response to real scans instead.
"""

import argparse
import tempfile
from contextlib import redirect_stderr
from dataclasses import dataclass, field
from io import StringIO
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.image import resample_to_img
from scipy.spatial.distance import cdist
from scipy.stats import gamma

from benchmarks.calibration import DATA
from tests.helpers import save_image
from voxfc_cli import api
from voxfc_cli.files import seed_of
from voxfc_cli.inputs.confounds.cleaning import SETS
from voxfc_cli.settings import DEFAULT_METHODS, HRF_DELAY
from voxfc_cli.simulation.cohorts import ModelWorld
from voxfc_cli.simulation.draw import autoregress, draw_region
from voxfc_cli.simulation.task import CONDITION_TERM, EASY, HARD, alternating_blocks, draw_response

PEOPLE, PAIRS, VOLUMES, TR, DISCARD = 30, 100, 220, 2.0, 10
THETA = np.array([0.4, 0.3, 0.3, 1.5, 0.4])  # the field ends within 6 mm, so every truth is known
CUBE = 3.0 * np.argwhere(np.ones((3, 3, 3)))
FROM_SUMMARIES = ("noise-matched", "disattenuated", "roi-mean")
STEPS_PER_VOLUME = 4  # of neural activity


def regular(seconds, rng):
    """Blocks of 20 s that take turns, with 10 s between them."""
    return alternating_blocks(seconds, rng.random() < 0.5)


def irregular(seconds, rng):
    """Blocks of 16 to 36 s in a random order, 4 to 12 s apart, which start between volumes."""
    count = 2 * int((seconds - 30) // 70)
    durations, gaps = rng.uniform(16, 36, count), rng.uniform(4, 12, count)
    onsets = 20 + np.cumsum(durations + gaps) - durations - gaps
    names = rng.permutation([EASY, HARD] * (count // 2))
    events = pd.DataFrame({"onset": onsets, "duration": durations, "trial_type": names})
    return events[events.onset < seconds].round(3)


def lopsided(seconds, rng):
    """The regular blocks, of which only three are hard."""
    events = regular(seconds, rng).assign(trial_type=EASY)
    events.loc[rng.integers(1, 4) + np.array([0, 4, 8]), "trial_type"] = HARD
    return events


@dataclass(frozen=True)
class Scenario:
    blocks: object = regular
    logits: tuple[float, float] = (0, 0)  # 2 artanh of each pair's ρ, in easy and in hard
    methods: tuple[str, ...] = FROM_SUMMARIES
    cleaning: dict = field(default_factory=dict)
    is_neural: bool = False  # whether the coupling changes before the haemodynamic response
    with_uncorrected: bool = False
    cohorts: int = 10


SCENARIOS = {
    "null": Scenario(methods=DEFAULT_METHODS, with_uncorrected=True),
    "change": Scenario(logits=(0.5, 1.0), methods=DEFAULT_METHODS, cohorts=5),
    "null-irregular": Scenario(irregular, with_uncorrected=True),
    "null-confounds": Scenario(cleaning={"confounds": "motion24", "high_pass": 0.008}),
    "null-band-pass": Scenario(cleaning={"high_pass": 0.01, "low_pass": 0.1}),
    "coupled-lopsided": Scenario(lopsided, (1, 1)),
    "change-irregular": Scenario(irregular, (0.5, 1.0), cohorts=3),
    "change-neural": Scenario(logits=(0.5, 1.0), is_neural=True, cohorts=3),
}


def during(events, name, times):
    blocks = events[events.trial_type == name]
    since = times[:, None] - blocks.onset.to_numpy()
    return ((since >= 0) & (since < blocks.duration.to_numpy())).any(axis=1)


def draw_signals(scenario, events, rng):
    """Return regions × volumes, in which regions 2k and 2k + 1 are a pair."""
    steps = STEPS_PER_VOLUME if scenario.is_neural else 1
    times = TR / steps * np.arange(VOLUMES * steps) - (0 if scenario.is_neural else HRF_DELAY)
    rho = np.tanh(np.array(scenario.logits) / 2)[during(events, HARD, times).astype(int)]
    signals = rng.standard_normal((2 * PAIRS, len(times)))
    signals[1::2] = rho * signals[::2] + np.sqrt(1 - rho**2) * signals[1::2]
    if not scenario.is_neural:
        return signals
    lags = np.subtract.outer(times[::steps], times)
    kernel = gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6
    return signals @ kernel.T / np.linalg.norm(kernel[-1])


def write_person(folder, person, values, mask, affine, events, tr):
    """Write a scan and its events. Also write each condition's volumes, with the response left in.

    Returns the scan's row of a manifest, and a row for each of those other files.
    """
    image = np.zeros((*mask.shape, len(values)), dtype=np.float32)
    image[mask] = values.T
    save_image(folder / f"{person}.nii", image, affine, tr)
    events.to_csv(folder / f"{person}.tsv", sep="\t", index=False)
    numbers, parts = np.arange(len(values)), []
    for name in (EASY, HARD):
        own = during(events, name, tr * numbers - HRF_DELAY) & (numbers >= DISCARD)
        save_image(path := folder / f"{person}-{name}.nii", image[..., own], affine, tr)
        parts.append({"participant_id": person, "run": name, "condition": name, "bold": path})
    files = {"bold": folder / f"{person}.nii", "events": folder / f"{person}.tsv"}
    return {"participant_id": person, **files}, parts


def analyse(folder, rows, methods, pairs, **extract):
    """Return the coefficients of the comparison of conditions, in a run of its own."""
    with tempfile.TemporaryDirectory() as run, redirect_stderr(StringIO()):
        api.extract(pd.DataFrame(rows), atlas=folder / "atlas.nii", out=run, jobs=1, **extract)
        if "latent" in methods:
            api.estimate_cov(run, jobs=1)
        design = {"formula": "condition", "repeated": "condition", "pair": pairs}
        return api.regress(run, **design, method=methods, min_distance=6, permutations=0, jobs=1)


def both_ways(folder, people, scenario, pairs):
    """Analyse a cohort with --condition, and if wanted by cutting the scans with no regression."""
    rows, parts = [row for row, _ in people], [part for _, own in people for part in own]
    found = analyse(folder, rows, scenario.methods, pairs, condition="all", **scenario.cleaning)
    tables = [found.assign(response="removed")]
    if scenario.with_uncorrected:
        found = analyse(folder, parts, FROM_SUMMARIES, pairs, discard=0)
        tables.append(found.assign(response="left in"))
    return pd.concat(tables)


def simulated_cohort(folder, scenario, rng):
    world, people = ModelWorld(2 * PAIRS, 1, 0), []
    save_image(folder / "atlas.nii", world.atlas.astype(np.int16), world.affine)
    for person in range(PEOPLE):
        events = scenario.blocks(VOLUMES * TR, rng)
        regions = draw_region(draw_signals(scenario, events, rng), CUBE, THETA, rng)
        values = np.empty((VOLUMES, world.mask.sum()))
        values[:, np.argsort(world.atlas[world.mask], kind="stable")] = np.hstack(list(regions))
        values += draw_response(events, TR * np.arange(VOLUMES), rng)[:, None]
        people.append(write_person(folder, person, values, world.mask, world.affine, events, TR))
        if "confounds" in scenario.cleaning:
            motion = autoregress(rng.standard_normal((VOLUMES, 6)), 0.8)
            people[-1][0]["confounds"] = path = folder / f"{person}-confounds.tsv"
            pd.DataFrame(motion, columns=SETS["motion"]).to_csv(path, sep="\t", index=False)
    return both_ways(folder, people, scenario, [f"{2 * k + 1}:{2 * k + 2}" for k in range(PAIRS)])


def sherlock_cohorts(folder, count):
    """Yield the test of regions 77 and 186 in the real scans, each time with new made-up blocks.

    Which blocks are called hard is random, so given the scans the tests are independent.
    """
    images = [nib.load(path) for path in sorted(DATA.glob("sherlock/*recall_bold.nii.gz"))]
    schaefer = next(DATA.glob("schaefer/*_2mm.nii.gz"))
    options = {"interpolation": "nearest", "force_resample": True, "copy_header": True}
    atlas = np.asarray(resample_to_img(schaefer, images[0], **options).dataobj, dtype=np.int16)
    places = np.argwhere(np.isin(atlas, [77, 186]))
    box = tuple(map(slice, places.min(axis=0), places.max(axis=0) + 1))
    mask, affine = np.isin(atlas[box], [77, 186]), images[0].slicer[box].affine
    save_image(folder / "atlas.nii", atlas[box] * mask, affine)
    scans, tr = [np.asarray(image.dataobj)[box][mask].T for image in images], 1.5
    for number in range(count):
        rng, people = np.random.default_rng(seed_of(0, "sherlock", number)), []
        for person, values in enumerate(scans):
            events = regular(tr * len(values), rng)
            response = draw_response(events, tr * np.arange(len(values)), rng)
            added = values + response[:, None] * values.std(axis=0)
            people.append(write_person(folder, person, added, mask, affine, events, tr))
        yield both_ways(folder, people, Scenario(with_uncorrected=True), ["77:186"])


def truth_of(scenario, method, term):
    """Return a coefficient's true value on the scale of what the method estimates."""
    signal, smooth, white, psi, _ = THETA
    variance = signal + smooth * np.exp(-cdist(CUBE, CUBE) / psi).mean() + white / len(CUBE)
    scale = {"latent": 1, "disattenuated": 1, "voxel": signal}.get(method, signal / variance)
    easy, hard = 2 * np.arctanh(scale * np.tanh(np.array(scenario.logits) / 2))
    return hard - easy if term == CONDITION_TERM else easy


def show(name, scenario, table):
    for (response, term, method), own in table.groupby(["response", "term", "method"]):
        truth, tested = truth_of(scenario, method, term), own[own.p.notna()]
        covered = (tested.ci_low <= truth) & (truth <= tested.ci_high)
        numbers = truth, tested.estimate.mean(), tested.estimate.sem(), covered.mean()
        cells = [f"{value:.3f}" for value in (*numbers, (tested.p < 0.05).mean())]
        print(name, response, term, method, len(tested), *cells, sep="\t", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*SCENARIOS, "sherlock"]
    parser.add_argument("--scenarios", choices=names, nargs="+", default=names)
    parser.add_argument("--cohorts", type=int, help="default: each scenario's own")
    parser.add_argument("--redraws", type=int, default=100, help="of the blocks in real scans")
    given = parser.parse_args()
    columns = "scenario response term method tests truth mean mean_se coverage significant"
    print(*columns.split(), sep="\t")
    for name in given.scenarios:
        with tempfile.TemporaryDirectory() as folder:
            if name == "sherlock":
                table = pd.concat(sherlock_cohorts(Path(folder), given.redraws))
                show(name, Scenario(), table[table.term == CONDITION_TERM])
                continue
            numbers = range(given.cohorts or SCENARIOS[name].cohorts)
            streams = (np.random.default_rng(seed_of(0, name, k)) for k in numbers)
            cohorts = (simulated_cohort(Path(folder), SCENARIOS[name], rng) for rng in streams)
            show(name, SCENARIOS[name], pd.concat(cohorts))


if __name__ == "__main__":
    main()
