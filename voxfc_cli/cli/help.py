"""The layout of --help: the flags in groups, with the most needed first, and then an example."""

from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup

MOST_NEEDED = "What most people need"
OTHERS = "Other options"


class Page(NamedTuple):
    """One command's help. A flag that is in no group comes last, under `OTHERS`.

    Attributes:
        most_needed: The few flags that come first, with spaces between them.
        example: One or more command lines.
        groups: The same for further flags, by their heading.
    """

    most_needed: str
    example: str
    groups: dict[str, str] = {}  # noqa: RUF012 (it is never changed)


EXTRACTION = {
    "Regions": "--atlas --labels --roi --radius --surface --min-coverage",
    "Volumes and cleaning": "--discard --window --center --confounds --detrend --high-pass "
    "--low-pass --censor-fd --censor-outliers",
    "Tasks": "--condition --hrf-delay",
}
ANALYSIS = {
    "Study design": "--repeated --cluster --covariates --reference --contrast",
    "Who is analysed": "--where --leave-out --max-mean-fd --min-minutes",
    "Which pairs": "--pair --seed-roi --pairs",
    "Planned tests": "--alternative --equivalence --replicate",
    "Networks and motion": "--networks --nbs-threshold --motion",
    "Methods and resampling": "--method --primary --min-distance --bootstrap --permutations",
    "The paper's model": "--group-by --signal --plug-in --save-y --leave-out-fit",
}
SELECTION = {
    "Which scans": "--session --res --den --cohort --echo --part --rec",
    "Which of XCP-D's outputs": "--smoothed --timeseries",
}
WORK = {
    "Dividing and repeating the work": "--jobs --shard --participant --site --verify --overwrite"
}

PAGES = {
    "run": Page("--jobs --overwrite", "voxfc run study.toml", {"On a cluster": "--stage --shard"}),
    "extract": Page(
        "--out --atlas --confounds --summaries-only",
        "voxfc extract manifest.csv --atlas schaefer200 --confounds simple --out run",
        EXTRACTION | WORK,
    ),
    "estimate-cov": Page("--group-by", "voxfc estimate-cov run --group-by site", WORK),
    "regress": Page(
        "--formula --method --name",
        'voxfc regress run --formula "diagnosis + age + sex + site" --method noise-matched',
        ANALYSIS | WORK,
    ),
    "report": Page("--name", "voxfc report run"),
    "connectomes": Page("--out", "voxfc connectomes run --out connectomes"),
    "merge": Page("--out", "voxfc merge leuven yale nyu --out pooled"),
    "bids": Page(
        "--task --space --confounds --participant-label --formula",
        "voxfc bids fmriprep out participant --task rest --space MNI152NLin6Asym "
        "--confounds simple\n"
        'voxfc bids fmriprep out group --formula "group + age + mean_fd"',
        SELECTION | EXTRACTION | ANALYSIS | WORK,
    ),
    "check": Page(
        "--atlas --confounds --formula",
        'voxfc check manifest.csv --atlas schaefer200 --formula "diagnosis + age + site"',
        EXTRACTION | ANALYSIS,
    ),
    "status": Page("--verify", "voxfc status run"),
    "submit": Page("--dry-run", "voxfc submit study.toml --dry-run"),
    "simulate": Page(
        "--out --participants --effect",
        "voxfc simulate --out demo --participants 60",
        {
            "Scans and regions": "--preset --volumes --regions --atlas --labels",
            "Study design": "--sites --visits --drop-out --family-size --motion --task",
        },
    ),
    "study": Page(
        "--out --participants --effect --method --replicates",
        "voxfc study smooth-noise --out power --participants 60 --method noise-matched",
        {
            "Scans and design": "--volumes --voxels --design --spread --icc",
            "Analysis": "--min-distance --bootstrap --plug-in",
        },
    ),
    "fetch": Page(
        "--data --atlas --surface",
        "voxfc fetch --atlas schaefer400",
        {"Servers": "--base-url --atlas-url --surface-url --retries"},
    ),
    "abide": Page(
        "--strategy --timeseries --out",
        "voxfc manifest abide abide --timeseries cc200 --strategy filt_noglobal",
        {"Which people": "--quality --site --max-mean-fd --subset --only-present"},
    ),
    "fmriprep": Page(
        "--task --space --out",
        "voxfc manifest fmriprep derivatives/fmriprep --task rest --space MNI152NLin6Asym",
        SELECTION,
    ),
    "xcpd": Page(
        "--task --space --out",
        "voxfc manifest xcpd derivatives/xcp_d --task rest --space MNI152NLin6Asym",
        SELECTION,
    ),
}
COMMANDS = {
    "From scans to a report": "manifest check extract regress report",
    "In one command": "run bids submit",
    "The paper's model": "estimate-cov",
    "Working with runs": "status connectomes merge",
    "Data to try, and power": "simulate study fetch",
}
TRY_IT = "voxfc simulate --out demo\nvoxfc run demo/config.toml"


def _write_sections(
    formatter: Any, rows: dict[str, tuple[str, str]], groups: dict[str, str]
) -> None:
    """Write each row under the first heading that names it, and the rest under `OTHERS`."""
    waiting = dict(rows)
    for heading, names in (groups | {OTHERS: " ".join(rows)}).items():
        if own := [waiting.pop(name) for name in names.split() if name in waiting]:
            with formatter.section(heading):
                formatter.write_dl(own)


def _write_example(formatter: Any, example: str) -> None:
    """Write command lines without wrapping them, so that they can be copied."""
    with formatter.section("Example"):
        formatter.write("".join(f"  {line}\n" for line in example.splitlines()))


def _help_rows(command: Any, ctx: Any) -> dict[str, tuple[str, str]]:
    """Return the help of each visible argument and flag, by its first name."""
    rows = {
        parameter.opts[0]: parameter.get_help_record(ctx) for parameter in command.get_params(ctx)
    }
    return {name: row for name, row in rows.items() if row}


class GroupedCommand(TyperCommand):
    """A command whose help is laid out as its entry in `PAGES` says."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows, page = _help_rows(self, ctx), PAGES[str(self.name)]
        arguments = " ".join(name for name in rows if not name.startswith("-"))
        groups = {"Arguments": arguments, MOST_NEEDED: page.most_needed, **page.groups}
        _write_sections(formatter, rows, groups)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_example(formatter, PAGES[str(self.name)].example)


class GroupedCommands(TyperGroup):
    """`voxfc` or `voxfc manifest`, whose help lists its commands in the order of the work."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows = {name: (name, own.get_short_help_str(80)) for name, own in self.commands.items()}
        groups = {"Commands": " ".join(rows)} if ctx.parent else COMMANDS
        _write_sections(formatter, rows | _help_rows(self, ctx), groups)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_example(formatter, PAGES["fmriprep"].example if ctx.parent else TRY_IT)
