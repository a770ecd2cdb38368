"""What can become of an estimate, with the status and message that a user reads."""

from enum import IntEnum


class Verdict(IntEnum):
    """What became of an estimate. From NO_SIGNAL on it has no numbers."""

    OK = 0
    SOME_NO_SIGNAL = 1
    SOME_BEYOND_RANGE = 2
    RESAMPLES_FAILED = 3
    NO_SIGNAL = 4
    BEYOND_RANGE = 5
    RAN_OFF = 6
    TOO_FEW = 7
    TERM_UNSEEN = 8
    ONE_PARTICIPANT = 9


NO_SIGNAL = "Step 1 found no regional signal (λ² below 0.01) for"
BEYOND = "the voxel correlation is beyond ±λ₁λ₂, which would need |ρ| > 1, for"
VERDICTS = {
    Verdict.OK: ("ok", ""),
    Verdict.SOME_NO_SIGNAL: (
        "weak",
        f"{NO_SIGNAL} up to a tenth of the participants. Compare with voxel.",
    ),
    Verdict.SOME_BEYOND_RANGE: (
        "weak",
        f"The model is strained: {BEYOND} up to a tenth of the participants. Compare with voxel.",
    ),
    Verdict.RESAMPLES_FAILED: (
        "weak",
        "Over a tenth of the resamples failed, so the SE may be too small.",
    ),
    Verdict.NO_SIGNAL: (
        "not_identified",
        f"{NO_SIGNAL} over a tenth of the participants, so there is no ρ to estimate. Use voxel.",
    ),
    Verdict.BEYOND_RANGE: (
        "not_identified",
        f"The model is contradicted: {BEYOND} over a tenth of the participants. Use voxel.",
    ),
    Verdict.RAN_OFF: (
        "not_identified",
        "The fit ran off to a correlation of ±1. Use voxel or roi-mean, or a simpler formula.",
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
}
