"""Each module here is a suite: its docstring is for the report, and `CASES` maps names to cases."""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType


def suite_names() -> list[str]:
    return sorted(module.name for module in iter_modules(__path__) if module.name[0] != "_")


def load_suite(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")


def title_of(name: str) -> str:
    return (load_suite(name).__doc__ or "").partition("\n")[0]
