"""The quality of each scan: its measures, its flags, and the warning that names those in doubt.

Nothing here needs pandas, since every task of `extract` uses it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity import faults
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES, ScanSummary, mean_fc
from voxfc_cli.errors import command, counted, some

RELIABILITY_MM = STANDARD_DISTANCES[0]
FEWEST_REPEATS = 3
# A scan is short under the first, or under the second if that is also under half its site's median.
FEWEST_MINUTES, ENOUGH_MINUTES = 1.0, 4.0
SITE_SDS = 5.0
FEWEST_TO_COMPARE = 5  # scans
# However alike a site's scans are, a smaller gap from their median is no fault.
LEAST_GAPS = {"mean_fc": 0.3, "reliability": 0.1}
MOST_NAMED = 20  # scans in one command
MENDED = {"blank"}  # the flags that leave no doubt about what was kept
REMEDIES = {  # besides leaving the scan out
    "repeated": "If the copies are padding at the start, raise --discard.",
    "step": "If a file joins runs, give each run its own row in the manifest.",
}


@dataclass
class ScanQuality:
    """One row of the table of quality. A measure is None if it is not known.

    Attributes:
        flags: Each fault in words, by the name of its flag.
        condition: The task's condition, if the row is of one and not of a whole scan.
    """

    participant_id: str
    run: str
    site: str
    volumes: int | None = None
    volumes_kept: int | None = None
    minutes: float | None = None
    mean_fd: float | None = None
    mean_fc: float | None = None
    reliability: float | None = None
    flags: dict[str, str] = field(default_factory=dict)
    condition: str = ""

    @property
    def name(self) -> str:
        """The name by which --leave-out knows the scan."""
        return f"{self.participant_id}:{self.run}" if self.run else self.participant_id

    @property
    def is_measured(self) -> bool:
        """Whether anything is known of the scan's content."""
        return self.volumes_kept is not None or self.mean_fc is not None

    def measure(self, summary: ScanSummary, regions: Array, volumes: Sequence[int]) -> None:
        """Fill in what a scan's summary shows, and flag the faults in its series.

        Args:
            summary: The scan's summary.
            regions: For each of its regions, whether the scan has enough voxels there.
            volumes: The number of each volume of the summary, as it was acquired.
        """
        self.volumes_kept = len(volumes)
        self.mean_fc = mean_fc(summary.correlation[np.ix_(regions, regions)])
        if far := summary.far_pairs.get(RELIABILITY_MM):
            shares = far.signal_share[2, regions]
            if len(shares := shares[np.isfinite(shares)]):
                self.reliability = round(float(np.median(shares)), 6)
        series = summary.series[:, regions].astype(float)
        if (varies := np.ptp(series, axis=0) > 0).any():
            self.flags |= _faults_in(series[:, varies], np.asarray(volumes))


def minutes_of(n_volumes: int, tr: float | None) -> float | None:
    """Return how long this many volumes last, or None if the repetition time is unknown."""
    return n_volumes * tr / 60 if tr else None


def _spans(volumes: Iterable[int]) -> str:
    """Write rising numbers with each unbroken stretch as a range.

    >>> _spans([3, 4, 5, 9])
    '3–5, 9'
    """
    numbers = np.array(list(volumes))
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return some((f"{own[0]}–{own[-1]}" if len(own) > 1 else own[0] for own in stretches), 3)


def describe_blank(volumes: Sequence[int]) -> str:
    """Say that these volumes held no data and were censored."""
    return f"{counted(len(volumes), 'blank volume')} censored ({_spans(volumes)})"


def _faults_in(series: Array, volumes: Array) -> dict[str, str]:
    """Return the flags of volumes × regions. Each kind of fault is taken out before the next."""
    flags = {}
    if (is_copy := faults.repeats_the_last(series)).sum() >= FEWEST_REPEATS:
        count = counted(int(is_copy.sum()), "volume")
        flags["repeated"] = f"{count} that copy the one before ({_spans(volumes[is_copy])})"
        is_alike = is_copy | np.roll(is_copy, -1)
        series, volumes = series[~is_alike], volumes[~is_alike]
    if len(series) < 2 * faults.SHORTEST_LEVEL:
        return flags
    if len(places := faults.far_off_volumes(series)):
        count = counted(len(places), "volume")
        flags["far_off"] = f"{count} far off the rest ({_spans(volumes[places])})"
        series, volumes = np.delete(series, places, axis=0), np.delete(volumes, places)
    if steps := faults.steps_in_level(series):
        flags["step"] = f"a step in level at volume {some(volumes[steps])}"
    return flags


def _flag_short(site: list[ScanQuality]) -> None:
    """Flag those of one site's scans that have very little usable time."""
    timed = [scan.minutes for scan in site if scan.minutes]
    half_the_volumes = np.median([scan.volumes_kept or 0 for scan in site]) / 2
    for scan in site:
        if scan.minutes is None:
            if (scan.volumes_kept or 0) < half_the_volumes:
                scan.flags["short"] = f"only {scan.volumes_kept} usable volumes"
        elif scan.minutes < np.clip(np.median(timed) / 2, FEWEST_MINUTES, ENOUGH_MINUTES):
            scan.flags["short"] = f"only {scan.minutes:.2g} usable minutes"


def _flag_outlying(sites: list[list[ScanQuality]], name: str) -> None:
    """Flag the scans whose measure of this name lies far from their site's median.

    The SD is the site's own or that of all sites about their medians, whichever is larger. The
    scans of a small site are held against all scans.
    """
    known = [[scan for scan in site if getattr(scan, name) is not None] for site in sites]
    values = [np.array([getattr(scan, name) for scan in site]) for site in known]
    gaps = [own - np.median(own) for own in values if len(own) >= FEWEST_TO_COMPARE]
    every = np.concatenate(values)
    if len(every) < FEWEST_TO_COMPARE:
        return
    for site, own in zip(known, values, strict=True):
        others, spreads = every, [every - np.median(every)]
        if len(own) >= FEWEST_TO_COMPARE:
            others, spreads = own, [own - np.median(own), np.concatenate(gaps)]
        sd = faults.SD_PER_MAD * max(np.median(np.abs(spread)) for spread in spreads)
        limit = max(sd * faults.limit_in_sds(SITE_SDS, len(spreads[-1]), 5e-4), LEAST_GAPS[name])
        usual, whose = np.median(others), "its site's" if others is own else "the cohort's"
        for scan, value in zip(site, own, strict=True):
            if abs(value - usual) > limit:
                scan.flags[name] = f"a {name} of {value:z.2f} against {whose} {usual:z.2f}"


def compare_with_sites(scans: list[ScanQuality]) -> None:
    """Flag the measured scans that are very short, or lie far outside their site's.

    A task's conditions may differ in any of this, so each is held against its own kind.
    """
    conditions: dict[str, dict[str, list[ScanQuality]]] = defaultdict(lambda: defaultdict(list))
    for scan in scans:
        if scan.is_measured:
            conditions[scan.condition][scan.site].append(scan)
    for sites in conditions.values():
        for site in sites.values():
            _flag_short(site)
        for name in LEAST_GAPS:
            _flag_outlying(list(sites.values()), name)


def quality_warning(scans: list[ScanQuality], regress: Sequence[object] | None) -> list[str]:
    """Return a warning that names the flagged scans and how to go on, if any are flagged.

    Args:
        scans: Those to speak of. Any that were not measured are passed over.
        regress: The words of the command to which --leave-out is added, or None for `api.effects`.
    """
    scans = [scan for scan in scans if scan.is_measured]
    if not (flagged := [scan for scan in scans if scan.flags]):
        return []
    faults_found = [f"{scan.name} has {' and '.join(scan.flags.values())}" for scan in flagged[:4]]
    if others := [scan.name for scan in flagged[4:]]:
        faults_found.append(f"also {some(others, MOST_NAMED)}")
    table = "" if regress is None else " in quality.tsv"
    sentences = [
        f"{len(flagged):,} of {counted(len(scans), 'scan')} {'are' if flagged[1:] else 'is'} "
        f"flagged{table}: {'; '.join(faults_found)}."
    ]
    counts = Counter(flag for scan in flagged for flag in scan.flags)
    sentences += [text for flag, text in REMEDIES.items() if flag in counts]
    # A fault that most scans share is to be mended, since too few would be left without them.
    shared = {flag for flag, count in counts.items() if count > max(len(scans) / 2, 2)}
    doubted = [scan.name for scan in flagged if scan.flags.keys() - MENDED - shared]
    if doubted and regress is None:
        sentences.append("To go on without a scan, name it in leave_out.")
    elif regress and 0 < len(doubted) <= MOST_NAMED:
        words = [word for name in doubted for word in ("--leave-out", name)]
        sentences.append(
            f"One bad scan can hide or make an effect. To go on without {some(doubted, 4)}, run "
            f"`{command(*regress, *words)}`."
        )
    elif doubted:
        sentences.append("Look at them, and give regress --leave-out ID for each that is bad.")
    return [" ".join(sentences)]
