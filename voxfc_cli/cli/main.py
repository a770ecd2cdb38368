"""The `voxfc` command, and the one place where errors become messages and exit codes."""

import atexit
import functools
import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from voxfc_cli import __version__
from voxfc_cli.cli import analysis, data, operations
from voxfc_cli.cli.options import with_flags
from voxfc_cli.errors import VoxfcError
from voxfc_cli.messages import say
from voxfc_cli.parallel import keep_freed_memory

INTERRUPTED = 130
PLAIN: dict[str, Any] = {
    "no_args_is_help": True,
    "rich_markup_mode": None,
    "pretty_exceptions_enable": False,
    "context_settings": {"help_option_names": ["-h", "--help"], "max_content_width": 100},
}


def _explaining(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**values: Any) -> None:
        try:
            return command(**values)
        except VoxfcError as error:
            text, code = f"Error: {error}", error.exit_code
        except KeyboardInterrupt:
            text, code = (
                "Interrupted. Finished work is kept; run the same command to go on.",
                INTERRUPTED,
            )
        except MemoryError:
            text, code = "Error: out of memory. Run again with fewer --jobs or more memory.", 1
        except BrokenPipeError:
            raise
        except OSError as error:
            text, code = f"Error: {error}. Check the path, its permissions and the free space.", 1
        say(text)
        raise typer.Exit(code)

    return run


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"voxfc {__version__}")
        raise typer.Exit


app = typer.Typer(**PLAIN)
manifest = typer.Typer(help="Make a manifest from a data set's own layout.", **PLAIN)
app.add_typer(manifest, name="manifest")
for _command in (
    analysis.run,
    analysis.extract,
    analysis.estimate_cov,
    analysis.regress,
    analysis.report,
    operations.check,
    operations.status,
    operations.submit,
    data.simulate,
    data.study,
    data.fetch,
):
    app.command()(_explaining(with_flags(_command)))
for _source in (data.abide, data.fmriprep, data.xcpd):
    manifest.command()(_explaining(with_flags(_source)))


@app.callback()
def voxfc(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """How diagnosis, age or any covariate changes functional connectivity, from voxel-level fMRI.

    To try it: voxfc simulate --out demo && voxfc run demo/config.toml
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # λ and ψ must not stop an ASCII terminal
            stream.reconfigure(errors="replace")
    keep_freed_memory()
    gc.set_threshold(50_000)  # headers and imports make many small objects, and few cycles
    atexit.register(gc.freeze)  # or Python looks through them all once more
    app(prog_name="voxfc")
