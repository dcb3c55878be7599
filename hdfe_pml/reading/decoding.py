"""The bytes of a text file as UTF-8, in blocks of whole lines."""

import codecs
from collections.abc import Generator, Iterator
from pathlib import Path

from hdfe_pml.errors import DataError
from hdfe_pml.reading.formats import open_bytes
from hdfe_pml.reading.options import option

BLOCK_BYTES = 1 << 23
# UTF-32 comes first, because its mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class LastBlock(bytes):
    """The end of a file, where a footer would be."""


def line_blocks(path: Path, encoding: str | None, last_lines: int) -> Generator[bytes, None, None]:
    """Blocks that end with a line feed. The last has `last_lines` lines and any blank ones after.

    A file taken as UTF-8 is not checked here: bad bytes matter only in the columns that are used.
    """
    held = b""
    only_returns = None
    for chunk in _utf8_chunks(path, encoding):
        if only_returns is None:
            chunk = chunk.removeprefix(codecs.BOM_UTF8)
            only_returns = b"\n" not in chunk and b"\r" in chunk[:-1]
        held += chunk.replace(b"\r", b"\n") if only_returns else chunk
        cut = len(held.rstrip(b' \t\r\n,;|"'))
        for _ in range(last_lines + 1):
            cut = held.rfind(b"\n", 0, cut)
            if cut < 0:
                break
        else:
            block, held = held[: cut + 1], held[cut + 1 :]
            yield block
    if held:
        yield LastBlock(held if held.endswith(b"\n") else held + b"\n")


def not_utf8(where: str, value: bytes) -> DataError:
    """The error for text in a code page, which no file names."""
    western = value.decode("cp1252", errors="replace")[:60]
    return DataError(
        f"{where} is not UTF-8. In the Western Windows code page it reads {western!r}. If that is "
        f"right, pass {option('encoding', 'cp1252')}; otherwise name the file's encoding, such as "
        "cp1250, cp1251 or gbk, or save it as UTF-8."
    )


def _utf8_chunks(path: Path, declared: str | None) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        chunk = stream.read(1 << 16)
        encoding = _encoding(chunk, declared, path)
        decoder = codecs.getincrementaldecoder(encoding)()
        lines = 1
        try:
            while chunk:
                if encoding != "utf-8":
                    chunk = decoder.decode(chunk).encode()
                    lines += chunk.count(b"\n")
                yield chunk
                chunk = stream.read(BLOCK_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            before = chunk[: getattr(error, "start", 0)].decode(encoding, errors="ignore")
            line = lines + before.count("\n")
            raise DataError(
                f"{path}, line {line}, is not valid {encoding}. Pass the file's encoding as "
                "encoding= (--encoding), or save it again as UTF-8."
            ) from error


def _encoding(start: bytes, declared: str | None, path: Path) -> str:
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if declared is not None:
        name = codecs.lookup(declared).name.removesuffix("-sig")
        if marked and not name.startswith(marked):
            raise DataError(
                f"{path} is marked as {marked}, not {declared}. Leave out encoding (--encoding)."
            )
        return name
    if marked:
        return marked
    # In UTF-16, every other byte of digits and Latin letters is zero.
    for name, high, low in [("utf-16-le", 1, 0), ("utf-16-be", 0, 1)]:
        if 4 * start[high::2].count(0) > len(start) > 20 * start[low::2].count(0):
            return name
    controls = sum(start.count(code) for code in [*range(1, 9), *range(14, 26)])
    if 50 * controls > len(start):
        raise DataError(f"{path} is neither text nor a Parquet, Feather, Stata or Excel file.")
    return "utf-8"
