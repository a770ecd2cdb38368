"""The `voxfc` program, built from the functions in `commands.py`.

Flags are made from the fields of settings, so that each is declared once. This is also the one
place where errors become messages and exit codes.
"""

import atexit
import functools
import gc
import inspect
import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperOption

from voxfc_cli import __version__
from voxfc_cli.cli import commands
from voxfc_cli.cli.help import GroupedCommand, GroupedCommands
from voxfc_cli.errors import VoxfcError, listed
from voxfc_cli.messages import say
from voxfc_cli.parallel import keep_freed_memory
from voxfc_cli.settings import Settings, flag, validated

INTERRUPTED = "Interrupted. Finished work is kept; run the same command to go on."
PLAIN: dict[str, Any] = {
    "cls": GroupedCommands,
    "no_args_is_help": True,
    "rich_markup_mode": None,
    "pretty_exceptions_enable": False,
    "context_settings": {"help_option_names": ["-h", "--help"], "max_content_width": 100},
}


class _Command(GroupedCommand):
    """A command that refuses two values for a flag that takes one, where typer keeps the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse as typer does, and then once more to collect every value of each such flag."""
        rest = super().parse_args(ctx, list(args))
        if ctx.resilient_parsing:  # the shell is completing a word
            return rest
        options = [option for option in self.params if isinstance(option, TyperOption)]
        single = [option for option in options if not (option.multiple or option.is_flag)]
        parser = self.make_parser(ctx)
        for option in single:
            parser.add_option(obj=option, opts=option.opts, dest=option.name, action="append")
        given = parser.parse_args(list(args))[0]
        for option in single:
            texts = given.get(str(option.name), [])
            values = {option.process_value(ctx, text): f"'{text}'" for text in texts}
            if len(values) > 1:
                both = listed(list(values.values()))
                ctx.fail(f"{option.opts[0]} takes one value, but was given {both}. Give it once.")
        return rest


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Return the parameter from which typer makes the flag for one field of a `Settings`."""
    kind: Any = field.annotation
    default: Any = inspect.Parameter.empty if field.is_required() else field.default
    text, metavar = field.description or "", None
    if get_origin(kind) is tuple:
        kind, default, text = list[str] | None, None, f"{text} May be repeated."
        metavar = "TEXT"
    elif get_origin(kind) is Literal:
        choices = get_args(kind)
        kind, metavar = str, "|".join(choices) if len("".join(choices)) < 12 else "CHOICE"
    elif any(get_origin(part) is Literal for part in get_args(kind)):
        kind, metavar = str | None, "MM|auto" if float in get_args(kind) else "CHOICE"
    elif Path in get_args(kind):
        metavar = "PATH"
    option = typer.Option(
        flag(name), help=text, metavar=metavar, show_default=default not in (None, "")
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


def _for_typer(command: Callable[..., None]) -> Callable[..., None]:
    """Return a command that explains its errors, and has a flag for each field of its settings."""
    signature = inspect.signature(command)
    kinds = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if inspect.isclass(parameter.annotation) and issubclass(parameter.annotation, Settings)
    }
    by_name: dict[str, inspect.Parameter] = {}  # settings that share a field share its flag
    for name, parameter in signature.parameters.items():
        if name in kinds:
            by_name |= {k: _parameter(k, field) for k, field in kinds[name].model_fields.items()}
        else:
            by_name[name] = parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
    parameters = list(by_name.values())

    @functools.wraps(command)
    @_explaining_errors()
    def parse(**values: Any) -> None:
        for name, kind in kinds.items():
            given = {field: values[field] for field in kind.model_fields}
            values[name] = validated(kind, {k: v for k, v in given.items() if v not in (None, [])})
        command(**{name: values[name] for name in signature.parameters})

    parse.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    parse.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return parse


@contextmanager
def _explaining_errors() -> Iterator[None]:
    """Turn an error that a user can mend into a message and an exit code."""
    try:
        yield
        return
    except VoxfcError as error:
        text, code = f"Error: {error}", error.exit_code
    except KeyboardInterrupt:
        text, code = INTERRUPTED, 130
    except MemoryError:
        text, code = "Error: out of memory. Run again with fewer --jobs or more memory.", 1
    except BrokenPipeError:
        raise
    except OSError as error:
        text, code = f"Error: {error}. Check the path, its permissions and the free space.", 1
    say(text)
    raise typer.Exit(code)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"voxfc {__version__}")
        raise typer.Exit


app = typer.Typer(**PLAIN)
manifest = typer.Typer(help="Make a manifest from a data set's own layout.", **PLAIN)
app.add_typer(manifest, name="manifest")
for _command in (
    commands.run,
    commands.extract,
    commands.estimate_cov,
    commands.regress,
    commands.report,
    commands.connectomes,
    commands.merge,
    commands.bids,
    commands.check,
    commands.status,
    commands.submit,
    commands.simulate,
    commands.study,
    commands.fetch,
):
    app.command(cls=_Command)(_for_typer(_command))
for _source in (commands.abide, commands.fmriprep, commands.xcpd):
    manifest.command(cls=_Command)(_for_typer(_source))


@app.callback()
def voxfc(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find how diagnosis, age or any covariate changes functional connectivity, from fMRI scans."""


def main() -> None:
    """Set up the process, and run the command that the arguments name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # λ and ψ must not stop an ASCII terminal
            stream.reconfigure(errors="replace")
    keep_freed_memory()
    gc.set_threshold(50_000)  # headers and imports make many small objects, and few cycles
    atexit.register(gc.freeze)  # or Python looks through them all once more
    app(prog_name="voxfc")
