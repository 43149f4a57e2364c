"""The file that a product is written to, which must be none of its inputs."""

from collections.abc import Mapping
from pathlib import Path

from psnakes_dist.errors import OUT, OVERWRITE, InputError
from psnakes_dist.io.paths import as_path, is_same_file
from psnakes_dist.store.folder import STORE, Folder
from psnakes_dist.store.inputs import has
from psnakes_dist.store.outputs import CATALOGUE


def check_output(path: Path, overwrite: bool, *inputs: Path | None, run: str | None = None) -> None:
    """Even `overwrite` replaces none of the `inputs`, nor what a `run` was made from."""
    if not (path := as_path(path)).exists():
        return
    files = [own / CATALOGUE if own.is_dir() else own for own in map(as_path, filter(None, inputs))]
    runs: list[str | Path] = [*filter(None, [run]), *(file.parent for file in files)]
    stored = [
        item
        for place in runs
        for item in (Folder.at(place).read_record() or {}).get("inputs", {}).items()
    ]
    files += [as_path(name) for name, _ in stored]
    # A run's input may have moved, and is then known by its bytes.
    is_input = any(is_same_file(path, file) for file in files) or any(
        has(path, facts) for _, facts in stored
    )
    if is_input or STORE in path.resolve().parts:
        raise InputError(
            f"{path} is an input, of this command or of the run.", "Give another {}.", OUT
        )
    if path.is_dir() or not overwrite:
        raise InputError(f"{path} is there already.", "Give another {}, or {}.", OUT, OVERWRITE)


def write_files(
    files: Mapping[Path, bytes], overwrite: bool, *inputs: Path | None, run: str
) -> None:
    """All of them; or none, if any would replace what it must not."""
    for path in files:
        check_output(path, overwrite, *inputs, run=run)
    for path, content in files.items():
        Folder.at(path.parent).write(path.name, content)


def check_map_file(path: Path, overwrite: bool, catalogue: str | None, *inputs: Path) -> None:
    """The same for a map. `catalogue` is a table's path, or a run's."""
    if path.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise InputError(f"A map cannot be written as {path.name}.", "End {} in .fits.", OUT)
    check_output(path, overwrite, None if catalogue is None else as_path(catalogue), *inputs)
