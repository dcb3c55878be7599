"""Commands that share groups of options.

A group is a dataclass whose fields are annotated as typer options. A command takes it as one
parameter, and `--help` lists its options under the first line of its docstring.
"""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any

import typer
from typer.core import TyperCommand

from hdfe_pml.cli.console import INTERRUPTED, fail
from hdfe_pml.errors import SpecificationError


def add_command(app: typer.Typer, command: Callable[..., None]) -> None:
    """Register a function, with each group among its parameters spread into options."""
    parameters: list[Parameter] = []
    groups: dict[str, Any] = {}
    headings: dict[str, str] = {}
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            group = groups[name] = parameter.annotation
            members = signature(groups[name]).parameters
            parameters += members.values()
            headings |= dict.fromkeys(members, str(group.__doc__).splitlines()[0].rstrip("."))
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**values: object) -> None:
        try:
            for name, group in groups.items():
                values[name] = group(
                    **{key: values.pop(key) for key in signature(group).parameters}
                )
            command(**values)
        except KeyboardInterrupt:  # typer would exit without a word
            fail("Interrupted.", INTERRUPTED)

    flat = Signature([parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters])
    run.__signature__ = flat  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(cls=type("Command", (_GroupedHelp,), {"headings": headings}))(run)


class _GroupedHelp(TyperCommand):
    headings: dict[str, str]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                other = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections.setdefault(self.headings.get(str(parameter.name), other), []).append(
                    record
                )
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def option(help_text: str, metavar: str | None = None, *flags: str) -> Any:
    """An option named after its parameter, unless `flags` name it."""
    return typer.Option(*flags, help=help_text, metavar=metavar, show_default=False)


def switch(flag: str, help_text: str) -> Any:
    """An option without a value, and without a --no- twin."""
    return option(help_text, None, flag)


def flag(name: str) -> str:
    """How a parameter is typed."""
    return "--" + name.replace("_", "-")


def given(**values: Any) -> dict[str, Any]:
    """Those that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name, value in values.items() if value is not None and value != []}


def named_values(flag: str, texts: Sequence[str] | None) -> dict[str, str]:
    """From a repeated option, each NAME=VALUE."""
    pairs = [text.partition("=") for text in texts or ()]
    for name, sign, _ in pairs:
        if not sign or not name or [pair[0] for pair in pairs].count(name) > 1:
            raise SpecificationError(f"{flag} {name} must be NAME=VALUE, and each name given once.")
    return {name: value for name, _, value in pairs}


def refuse(reason: str, **values: object) -> None:
    """Stop if any of these options was set, since it would have no effect."""
    for name, value in given(**values).items():
        if value is not False:
            raise SpecificationError(f"{flag(name)} does not apply {reason}.")
