"""Job scripts, and the two Slurm commands that are needed to submit them."""

import re
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.settings import Resources, SlurmSettings

SLURM_TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Job:
    """One Slurm job, or job array, that calls `voxfc run` for some of its stages."""

    stages: list[str]
    resources: Resources
    shards: list[int] | None = None  # the array indices to run, or None for a single job

    @property
    def name(self) -> str:
        """That of its first stage. The shards of `regress` are told from the job that gathers."""
        return "regress-shards" if self.stages == ["regress"] else self.stages[0]

    def script(self, command: list[str], settings: SlurmSettings, folder: Path) -> str:
        """Return the script that runs `command` in `folder`, with this job's flags added.

        Only validated settings reach an #SBATCH line. Paths and all other text are quoted.
        """
        options = {
            "job-name": f"voxfc-{self.name}",
            "cpus-per-task": self.resources.cpus,
            "mem": self.resources.memory,
            "time": self.resources.time,
            "array": self.shards and _ranges(self.shards),
            "output": f"{self.name}-{'%A_%a' if self.shards else '%j'}.log",
            "partition": settings.partition,
            "account": settings.account,
            "qos": settings.qos,
        }
        stages = [word for stage in self.stages for word in ("--stage", stage)]
        line = shlex.join([*command, *stages, "--jobs", str(self.resources.cpus)])
        if self.shards:
            # N is written out, because the array's own size changes when part of it is resubmitted.
            line += f' --shard "${{SLURM_ARRAY_TASK_ID}}/{self.resources.tasks}"'
        header = "\n".join(f"#SBATCH --{name}={value}" for name, value in options.items() if value)
        return f"#!/bin/bash\n{header}\nset -eu\ncd {shlex.quote(str(folder))}\nexec {line}\n"


def sbatch(script: Path, after: str | None) -> str:
    """Submit a script from its own folder, where its log goes, and return the job's id.

    With `after`, the job waits for the job with that id, and is cancelled if that one fails.
    """
    waiting = [f"--dependency=afterok:{after}", "--kill-on-invalid-dep=yes"] if after else []
    said = _call(["sbatch", "--parsable", *waiting, script.name], script.parent)
    # Sites print banners around the id, and some wrappers ignore --parsable.
    ids = re.findall(r"^\s*(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?\s*$", said, re.M)
    if not ids:
        raise VoxfcError(
            f"sbatch gave no job id for {script}; it said: {' '.join(said.split()) or 'nothing'}. "
            "Look in `squeue` for the job, and submit the scripts of --dry-run yourself."
        )
    return ids[-1]


def still_queued(ids: list[str], folder: Path) -> list[str]:
    """Return those of the job ids that are waiting or running."""
    said = _call(["squeue", "--noheader", "--format=%F", "--me"], folder) if ids else ""
    return [job for job in ids if job in map(str.strip, said.splitlines())]


def _call(words: list[str], folder: Path) -> str:
    """Run a Slurm command in a folder and return its output, or raise `VoxfcError`."""
    try:
        done = subprocess.run(
            words,
            cwd=folder,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=SLURM_TIMEOUT_SECONDS,
        )
    except FileNotFoundError:
        raise VoxfcError(
            f"{words[0]} is not on PATH. Submit from a Slurm login node, or add --dry-run to see "
            "the scripts."
        ) from None
    except subprocess.TimeoutExpired:
        raise VoxfcError(f"{words[0]} did not answer. Check `squeue`, then submit again.") from None
    if done.returncode:
        raise VoxfcError(f"{words[0]} refused: {done.stderr.strip()} Check [slurm] in the config.")
    return done.stdout


def _ranges(numbers: list[int]) -> str:
    """Return rising array indices in Slurm's short form.

    >>> _ranges([1, 2, 3, 7])
    '1-3,7'
    """
    starts = [n for n in numbers if n - 1 not in numbers]
    ends = [n for n in numbers if n + 1 not in numbers]
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True))
