"""What a program may rely on: the public names, their parameters, and the command line's flags."""

import inspect
import re
import sys
import typing

import typer

import hdfe_pml as hp
from hdfe_pml.cli import app


def python_surface():
    """Keyed by how a program gets there, so `Fit.wald().p_value` survives any move or renaming."""
    found = {}
    for prefix, package in (("", hp), ("gravity.", hp.gravity), ("datasets.", hp.datasets)):
        for name in package.__all__:
            _describe(prefix + name, getattr(package, name), found, ())
    return found


def command_surface():
    """For each command, its arguments in order and its flags, with whether each takes a value."""
    root = typer.main.get_command(app)
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "flags": {
                flag: not p.is_flag
                for p in command.params
                if p.param_type_name == "option"
                for flag in p.opts
            },
            "required": sorted(p.name for p in command.params if p.required),
        }
        for name, command in {"": root, **root.commands}.items()
    }


def _describe(path, thing, found, above):
    found[path] = None
    if inspect.isclass(thing):
        if not issubclass(thing, BaseException) and not path.endswith("()"):
            found[path] = _parameters(thing)
        _describe_members(path, thing, found, above)
    elif inspect.isroutine(thing):
        found[path] = _parameters(thing)
        result = _returned(thing)
        if result is not None and result not in above and not _is_exported(result):
            _describe(f"{path}()", result, found, above)


def _describe_members(path, kind, found, above):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hdfe_pml")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    for name in sorted(names):
        if not name.startswith("_"):
            _describe(f"{path}.{name}", getattr(kind, name, None), found, (*above, kind))


def _is_exported(kind):
    return any(getattr(p, kind.__name__, None) is kind for p in (hp, hp.gravity))


def _returned(function):
    function = inspect.unwrap(getattr(function, "func", function))
    result = getattr(function, "__annotations__", {}).get("return")
    if isinstance(result, str):
        result = getattr(sys.modules[function.__module__], result, None)
    is_ours = inspect.isclass(result) and result.__module__.startswith("hdfe_pml")
    return result if is_ours and not typing.get_origin(result) else None


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a cached property
        return None
    if any(p.name.startswith("_") for p in parameters):  # only the package makes these
        return None
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub(" at 0x.*", "", repr(p.default)),
        ]
        for p in parameters
    ]
