"""Running the command as a user would, and reading what it leaves."""

import io
import itertools
import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from typer.main import get_command

from voxfc_cli.cli.main import app
from voxfc_cli.files import fingerprint
from voxfc_cli.run.artifacts import read_header
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.scans import ScanHeader, ScanPart

ROOT = Path(__file__).parents[1]
VOXFC = str(Path(sys.executable).with_name("voxfc"))
COMMAND = get_command(app)  # which `app` would build again for each call
EXTRACT = "extract manifest.csv --atlas atlas.nii.gz --labels labels.tsv --out run"
QUICK = "--bootstrap 50 --permutations 100"
REGRESS = f"regress run --formula 'diagnosis + age + sex + site' {QUICK}"
ANALYSE = "run config.toml --stage extract --stage estimate-cov --stage regress"


@dataclass
class Output:
    out: str
    err: str
    code: int


def voxfc(line, *more, code=0):
    """Run a command line in this process. An exception, and so a traceback, fails the test."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stopped:
        COMMAND([*shlex.split(line), *map(str, more)], prog_name="voxfc")
    assert code in (None, stopped.value.code), out.getvalue() + err.getvalue()
    return Output(out.getvalue(), err.getvalue(), stopped.value.code)


def make(*words):
    """Run the project's Makefile with the voxfc under test, and return all that it printed."""
    clean = {k: v for k, v in os.environ.items() if k not in ("MAKEFLAGS", "MAKELEVEL", "MFLAGS")}
    done = subprocess.run(
        ["make", "-C", ROOT, f"VOXFC={VOXFC}", *words], env=clean, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def has(text, *parts):
    missing = [part for part in parts if part not in text]
    assert not missing, f"{missing} not in:\n{text}"
    return True


def table(name="coefficients", run="run", results="default"):
    return pd.read_parquet(Path(run) / "results" / results / f"{name}.parquet")


def same_results(run, other, tolerance=1e-10):
    first, second = table(run=run), table(run=other)
    assert first.se.notna().any()
    pd.testing.assert_frame_equal(first, second, rtol=tolerance, atol=tolerance)
    return True


def status(run="run", *flags):
    """Each stage's part of `status --json`."""
    found = json.loads(voxfc("status --json", run, *flags).out)
    return {part["stage"]: part for part in found["stages"]}


def header_of(scan="sub-0001"):
    return read_header(RunFolder(Path("run")).scan_file(scan), ScanHeader)


def read_regions(path, labels):
    """Those of these regions that a stored scan has, and its header."""
    header = read_header(path, ScanHeader)
    return ScanPart.of(path, header, labels).read(), header


def edit_header(path, change):
    """Let change(header) edit an artifact's record in place, as another release would write it."""

    def sealed(text):
        header = json.loads(text)
        del header["checksum"]
        change(header)
        return json.dumps(header | {"checksum": fingerprint(header)}, indent=1)

    path = Path(path)
    if path.suffix == ".json":
        path.write_text(sealed(path.read_text()))
        return
    with pq.ParquetFile(path) as file:
        groups = [file.read_row_group(k) for k in range(file.num_row_groups)]
        schema = file.schema_arrow.with_metadata(
            {"voxfc": sealed(file.metadata.metadata[b"voxfc"])}
        )
    with pq.ParquetWriter(path, schema) as writer:
        for group in groups:
            writer.write_table(group)


def mend(stage, *flags):
    """Run the command that `status` offers."""
    return voxfc(status("run", *flags)[stage]["command"].removeprefix("voxfc"))


def stamps(folder="run", pattern="*"):
    """When each file was last written."""
    files = (path for path in Path(folder).rglob(pattern) if path.is_file())
    return {str(path): path.stat().st_mtime_ns for path in files}


def edit_manifest(change, path="manifest.csv"):
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    changed = change(frame)
    (frame if changed is None else changed).to_csv(path, index=False)


def replace_in(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def save_image(path, values, affine, tr=2.0, kind=nib.Nifti1Image, units="sec"):
    image = kind(values, affine, dtype=values.dtype)
    image.header.set_xyzt_units("mm", units)
    image.header["pixdim"][4] = tr
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def off_lattice(values, affine):
    """Move an image by half a millimetre, so that each voxel keeps its region."""
    return values, nib.affines.from_matvec(np.eye(3), [0.5, 0, 0]) @ affine


def edit_image(path, change):
    """Rewrite an image with change(values, affine), which returns both or edits them in place."""
    image = nib.load(path)
    parts = np.asarray(image.dataobj).copy(), image.affine.copy()
    save_image(path, *(change(*parts) or parts))


def watched(line, before):
    """Run a command in a fork that calls before(call, path) ahead of each rename or deletion.

    `call` is the name of the function in `os`. Return the fork's exit code, which is negative if
    a signal ended it.
    """
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    def announced(function):
        def call(path, *arguments, **options):
            before(function.__name__, path)
            return function(path, *arguments, **options)

        return call

    code = 1
    try:
        os.replace, os.rename, os.unlink = map(announced, (os.replace, os.rename, os.unlink))
        code = voxfc(line, code=None).code
    finally:
        os._exit(code)


def killed(line, at):
    """Run a command in a fork that dies just before its `at`-th rename or deletion, if any."""
    steps = itertools.count(1)

    def die(call, path):
        if next(steps) == at:
            os.kill(os.getpid(), signal.SIGKILL)

    return watched(line, die) < 0


def flip_a_bit(path, where=0.25):
    """Leave the file's size and time as they were."""
    content, was = bytearray(Path(path).read_bytes()), os.stat(path)
    content[int(where * len(content))] ^= 0x04
    Path(path).write_bytes(content)
    os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))
