"""What can become of an estimate, with the status and message that a user reads."""

from enum import IntEnum, auto


class Verdict(IntEnum):
    """What became of an estimate. From NO_SIGNAL on it has no numbers."""

    OK = 0
    SOME_NO_SIGNAL = auto()
    SOME_BEYOND_RANGE = auto()
    SOME_MISFIT = auto()
    SOME_TOO_SMALL = auto()
    UNRELIABLE = auto()
    RESAMPLES_FAILED = auto()
    NO_SIGNAL = auto()
    BEYOND_RANGE = auto()
    MISFIT = auto()
    TOO_SMALL = auto()
    RAN_OFF = auto()
    NO_FIT = auto()
    TOO_FEW = auto()
    TERM_UNSEEN = auto()
    ONE_PARTICIPANT = auto()
    ONE_CLUSTER = auto()


_SILENT = "Step 1 found no regional signal (λ² below 0.01) for"
_BEYOND = "the voxel correlation is beyond ±λ₁λ₂, which would need |ρ| > 1, for"
_MISFIT = "The correlogram contradicts the Step 1 fit, so λ² cannot be trusted, for"
_SMALL = "under a tenth of its voxel pairs lie beyond --min-distance"
_FEW, _MANY = "up to a tenth of the participants", "over a tenth of the participants"
_INSTEAD = "disattenuated needs no such fit."
VERDICTS = {
    Verdict.OK: ("ok", ""),
    Verdict.SOME_NO_SIGNAL: ("weak", f"{_SILENT} {_FEW}. {_INSTEAD}"),
    Verdict.SOME_BEYOND_RANGE: ("weak", f"Step 1's fit is strained: {_BEYOND} {_FEW}. {_INSTEAD}"),
    Verdict.SOME_MISFIT: ("weak", f"{_MISFIT} {_FEW}. {_INSTEAD}"),
    Verdict.SOME_TOO_SMALL: (
        "weak",
        f"Some participants are left out because a region is too small in their scans: {_SMALL}.",
    ),
    Verdict.UNRELIABLE: (
        "weak",
        "The reliability is below 0.5: the region means are mostly local noise.",
    ),
    Verdict.RESAMPLES_FAILED: (
        "weak",
        "Over a tenth of the resamples failed, so the SE may be too small.",
    ),
    Verdict.NO_SIGNAL: ("not_identified", f"{_SILENT} {_MANY}. {_INSTEAD}"),
    Verdict.BEYOND_RANGE: (
        "not_identified",
        f"Step 1's fit is contradicted: {_BEYOND} {_MANY}. {_INSTEAD}",
    ),
    Verdict.MISFIT: ("not_identified", f"{_MISFIT} {_MANY}. {_INSTEAD}"),
    Verdict.TOO_SMALL: (
        "not_identified",
        f"A region is too small: {_SMALL}. Use larger regions or a shorter distance.",
    ),
    Verdict.RAN_OFF: (
        "not_identified",
        "The fit ran off to a correlation of ±1: the regions' signals cannot be told apart, or "
        "the formula asks too much of the data.",
    ),
    Verdict.NO_FIT: (
        "not_estimable",
        "A Step 1 fit of one of the regions is missing or failed; voxfc status says which.",
    ),
    Verdict.TOO_FEW: ("not_estimable", "Too few participants have both regions."),
    Verdict.TERM_UNSEEN: (
        "not_estimable",
        "The participants who have both regions do not determine this term.",
    ),
    Verdict.ONE_PARTICIPANT: (
        "not_estimable",
        "This term rests on a single participant, so it has no SE.",
    ),
    Verdict.ONE_CLUSTER: (
        "not_estimable",
        "This term rests on a single cluster (one person or family), so it has no SE.",
    ),
}
