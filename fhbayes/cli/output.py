"""What commands print and write."""

from __future__ import annotations

import re
import shlex
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fhbayes.errors import DataError

ARGUMENTS: ContextVar[list[str]] = ContextVar("arguments")
"""The words of the command that is running."""
PREFACE: ContextVar[str] = ContextVar("preface", default="")
"""What goes before the first result, so that a command that fails prints its error alone."""


def show(text: object, *, error: bool = False) -> None:
    """Print text as it is, but for control characters and what the terminal cannot encode."""
    if not error and (preface := PREFACE.get()):
        text = f"{preface}\n\n{text}"
        PREFACE.set("")
    stream = sys.stderr if error else sys.stdout
    if stream.encoding == "ascii" and hasattr(stream, "reconfigure"):
        stream.reconfigure(encoding="utf-8")  # The C locale, as under cron, means "not set".
    encoding = stream.encoding or "utf-8"
    plain = re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text))
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def command_line(seed: int | None = None, inputs: Iterable[Path] | None = None) -> str:
    """Return the shell line that repeats this run, with `seed` added if it was left to chance.

    With `inputs`, those files and the output folder go by their `portable_names`.
    """
    words = ["fhbayes", *ARGUMENTS.get([])]
    names = portable_names(inputs or ())
    for j, word in enumerate(words if inputs is not None else ()):
        option, sign, value = word.partition("=") if word.startswith("--") else ("", "", word)
        if (path := Path(value)).is_absolute():
            own = portable_names([path]) if (option or words[j - 1]) == "--out" else names
            words[j] = option + sign + own.get(path, value)
    if seed is not None and not any(word.split("=")[0] == "--seed" for word in words):
        words += ["--seed", str(seed)]
    return shlex.join(words).encode(errors="surrogateescape").decode(errors="replace")


def portable_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Name files without absolute paths: from the current folder, or else by their own names."""
    here, paths = Path.cwd(), list(paths)
    near = {x: x.relative_to(here) if x.is_relative_to(here) else x for x in paths}
    names = {path: x.as_posix() for path, x in near.items() if not x.is_absolute()}
    for path in paths:
        if path not in names:
            taken = path.name in names.values()
            names[path] = f"{len(names) + 1}-" * taken + path.name
    return names


def check_output(folder: Path | None) -> None:
    """Refuse, before any long work, an output folder that is or lies below a file."""
    if folder is not None and not (nearest := _nearest_existing(folder)).is_dir():
        raise DataError(f"--out needs a folder, but {nearest} is a file.")


@contextmanager
def output_folder(folder: Path, *, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose contents move into `folder` if the block succeeds.

    Files of the same names are replaced, unless one is among the `inputs`. Others stay.
    """
    check_output(folder)
    if not folder.exists():
        with tempfile.TemporaryDirectory(
            ".partial", ".fhbayes-", _nearest_existing(folder)
        ) as name:
            staged = Path(name, "out")
            staged.mkdir()
            yield staged
            folder.parent.mkdir(parents=True, exist_ok=True)
            staged.rename(folder)
        return
    with tempfile.TemporaryDirectory(".partial", ".fhbayes-", folder) as name:
        yield Path(name)
        _move_files(Path(name), folder, [path for path in inputs if path.exists()])


def _move_files(staged: Path, folder: Path, inputs: list[Path]) -> None:
    files = sorted(file for file in staged.rglob("*") if file.is_file())
    moves = {file: folder / file.relative_to(staged) for file in files}
    for target in moves.values():
        check_output(target.parent)
        if target.is_dir():
            raise DataError(f"{target} is a folder, and is in the way. Choose another --out.")
        if target.exists() and any(target.samefile(path) for path in inputs):
            raise DataError(f"The results would replace the input {target}. Choose another --out.")
    for file, target in moves.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)


def _nearest_existing(path: Path) -> Path:
    path = path.absolute()
    return next(each for each in (path, *path.parents) if each.exists())
