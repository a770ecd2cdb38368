"""Flags made from the fields of settings, so that each is declared once."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from voxfc_cli.settings import Settings, flag, validated


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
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
        kind, metavar = str | None, "CHOICE"
    elif Path in get_args(kind):
        metavar = "PATH"
    option = typer.Option(
        flag(name), help=text, metavar=metavar, show_default=default not in (None, "")
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a `Settings` by one flag per field."""
    signature = inspect.signature(command)
    kinds = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if inspect.isclass(parameter.annotation) and issubclass(parameter.annotation, Settings)
    }
    parameters = []
    for name, parameter in signature.parameters.items():
        if name in kinds:
            parameters += [_parameter(*item) for item in kinds[name].model_fields.items()]
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def parse(**values: Any) -> None:
        for name, kind in kinds.items():
            given = {field: values.pop(field) for field in kind.model_fields}
            values[name] = validated(kind, {k: v for k, v in given.items() if v not in (None, [])})
        command(**values)

    parse.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    parse.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return parse
