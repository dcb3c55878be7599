"""Writing files: checked before the work starts, whole or not at all, and never over an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hdfe_pml.cli.frames import write_frame
from hdfe_pml.errors import DataError, SpecificationError

FRAME_SUFFIXES = (".csv", ".parquet")


class Outputs:
    """The files that one command will write, each under the flag that names it."""

    def __init__(self, *inputs: str | os.PathLike[str]) -> None:
        self.inputs = [_resolved(path) for path in inputs]
        self.targets: dict[str, Path] = {}
        self.names: dict[str, str] = {}
        if any(_is_stdout(path) for path in self._input_files()):
            raise SpecificationError("Standard output is the input file. Redirect it elsewhere.")

    def claim(self, flag: str, name: str | None, suffixes: Collection[str] = ()) -> None:
        """Check now that the file can be written later. None means that it is not wanted."""
        if name is None:
            return
        if name in ("", "-") or name.endswith(("/", os.sep)):
            raise SpecificationError(f"{flag} needs the name of a file, not {name!r}.")
        if suffixes and Path(name).suffix.lower() not in suffixes:
            raise SpecificationError(f"{flag} {name} must end in {' or '.join(suffixes)}.")
        with _writing(name):
            target = _resolved(name)
            if problem := self._problem(target):
                raise SpecificationError(f"{flag} {name} {problem}. Choose another path.")
            trial = _beside(target)
            trial.touch(exist_ok=False)
            trial.unlink()
        self.targets[flag], self.names[flag] = target, name

    def _problem(self, target: Path) -> str | None:
        if any(_same(target, path) for path in self._input_files()):
            return "is the input, which is never overwritten"
        if any(_same(folder, path) for folder in target.parents for path in self.inputs):
            return "is inside the input folder, and would become part of the data"
        for flag, other in self.targets.items():
            # Names that differ only in case are one file on Windows and macOS.
            if _same(target, other) or str(target).casefold() == str(other).casefold():
                return f"is also the file for {flag}"
        if not target.parent.is_dir():
            return "is in a folder that does not exist"
        if os.path.lexists(target) and not target.is_file():
            return "is a folder" if target.is_dir() else "is not a regular file"
        if _is_stdout(target):
            return "is where standard output goes"
        if target.exists() and not os.access(target, os.W_OK):
            return "is read-only"
        return None

    def _input_files(self) -> Iterator[Path]:
        for path in self.inputs:
            yield path
            for folder, _, names in os.walk(path, followlinks=True):
                yield from (Path(folder, name) for name in names)

    def __contains__(self, flag: str) -> bool:
        return flag in self.targets

    def write(self, contents: Mapping[str, Any]) -> None:
        """Bytes or an Arrow table for each flag. No file is replaced until all are written."""
        drafts = {flag: _beside(self.targets[flag]) for flag in contents}
        try:
            for flag, content in contents.items():
                with _writing(self.names[flag]), open(drafts[flag], "xb") as stream:
                    with suppress(OSError):  # there may be no old file, or no modes on this disk
                        shutil.copymode(self.targets[flag], drafts[flag])
                    if isinstance(content, bytes):
                        stream.write(content)
                    else:
                        write_frame(content, stream, Path(self.names[flag]).suffix.lower())
                    stream.flush()
                    os.fsync(stream.fileno())
            for flag, draft in drafts.items():
                with _writing(self.names[flag]):
                    os.replace(draft, self.targets[flag])
        finally:
            for draft in drafts.values():
                with suppress(OSError):
                    draft.unlink()

    def finish(self, results: str, contents: Mapping[str, Any]) -> None:
        """Write the files, and the results to `--output` or else to standard output."""
        if "--output" in self:
            self.write({"--output": f"{results}\n".encode(errors="backslashreplace"), **contents})
        else:
            try:
                self.write(contents)
            finally:  # a full disk should not cost a long fit's estimates
                print(results)


def _resolved(name: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(os.path.expanduser(name)))


def _beside(target: Path) -> Path:
    """In the same folder, since a rename is atomic only within one file system."""
    return target.with_name(f".hdfe-pml-{secrets.token_hex(6)}.tmp")


def _same(first: Path, second: Path) -> bool:
    try:
        return first == second or first.samefile(second)
    except OSError:
        return False


def _is_stdout(path: Path) -> bool:
    try:
        return path.is_file() and os.path.samestat(os.fstat(sys.stdout.fileno()), path.stat())
    except (OSError, ValueError, AttributeError):
        return False


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write {name}: {error.strerror or error}. Check the folder's permissions and "
            "free space, and close the file in other programs."
        ) from error
