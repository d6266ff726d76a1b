"""Writing a result's report, tables and figures into a folder, without ever destroying a user's file.

A second run into the same folder should remove what the first one left, but nothing that the user made or
edited. So the folder has a hidden *manifest*, which lists each file that hetinc wrote, with a hash of its
contents. Only a file that still has that hash is ever replaced or removed.
"""

import base64
import hashlib
import itertools
import json
import logging
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import pandas as pd

from hetinc.errors import InputError
from hetinc.report import escaping, figures
from hetinc.report.moment_labels import figure_data
from hetinc.report.page import report_html
from hetinc.report.tables import table
from hetinc.report.text import summary
from hetinc.results.record import Record
from hetinc.results.storage import read
from hetinc.runtime.files import atomic_write, locked_folder, write_text

FORMAT = 1  # the version of the manifest's layout
MANIFEST_NAME = ".hetinc-files.json"  # the manifest of a fit's report
_IN_EVERY_REPORT = (
    "summary.txt",
    "estimates.tex",
    "estimates.md",
    "estimates.csv",
    "moments.csv",
    "report.html",
)
_MAX_NAME_LENGTH = 80
logger = logging.getLogger("hetinc")

Manifest = dict[str, list[str]]  # for each file's name, the hashes with which it counts as hetinc's


def write_report(result: Record, folder: Path) -> None:
    """Write `report.html` into `folder`, with the summary, each table as CSV and each figure as PNG.

    Raises:
        InputError: if another run is writing to the folder, or a file cannot be written.
    """
    files = _report_files(result)
    with locked_folder(folder):
        add_missing_manifest(folder)
        write_files(files, folder / MANIFEST_NAME)


def write_files(files: Mapping[str, bytes], listing: Path) -> None:
    """Write files into a folder, in place of those that hetinc wrote there last time.

    A file of the last run that is not among the new ones is removed, unless the user has edited it. A user's
    file that has the name of a new one is renamed, as from `estimates.tex` to `estimates.yours.tex`.

    Args:
        files: the contents of each file, by name.
        listing: the path of the manifest, which is inside the folder.
    """
    folder = listing.parent
    with locked_folder(folder):
        new: Manifest = {name: [_hash(contents)] for name, contents in files.items()}
        # While files of both runs may be in the folder, both are listed. After a crash, the next run then
        # still knows all of them as hetinc's.
        both_runs = _read_manifest(listing)
        for name, hashes in new.items():
            both_runs[name] = both_runs.get(name, []) + hashes
        _write_manifest(listing, both_runs)

        # Going through the folder, and not the manifest, means that no name in it can reach outside.
        listed = [path for path in folder.iterdir() if path.name in both_runs and path.is_file()]
        for path in listed:
            is_hetincs = _hash(path.read_bytes()) in both_runs[path.name]
            if is_hetincs and path.name not in files:
                path.unlink()
            elif not is_hetincs and path.name in files:
                _set_aside(path)

        for name, contents in files.items():
            with atomic_write(folder / name) as draft:
                draft.write_bytes(contents)
        _write_manifest(listing, new)


def add_missing_manifest(folder: Path) -> None:
    """Give a manifest to a report that has none, such as one from a release before there were manifests.

    A file counts as hetinc's if every report has one of that name, if it is a figure that `report.html`
    contains, or if it is a table that `result.json` holds. So call this before `result.json` is replaced.
    It does nothing if the folder has a manifest, or no report.
    """
    if (folder / MANIFEST_NAME).exists():
        return
    with suppress(InputError, OSError):
        stored_tables = read(folder)["tables"]
        html = (folder / "report.html").read_bytes()
        if b"<title>hetinc: " not in html:
            return
        # The two empty tables only take their file names, as they did when the report was written.
        tables = _csv_files(
            [("estimates", pd.DataFrame()), ("moments", pd.DataFrame()), *stored_tables.items()]
        )
        manifest = {
            path.name: [_hash(path.read_bytes())]
            for path in folder.iterdir()
            if path.is_file() and _belongs_to_report(path, html, tables)
        }
        _write_manifest(folder / MANIFEST_NAME, manifest)


def _belongs_to_report(path: Path, html: bytes, tables: Mapping[str, bytes]) -> bool:
    """Whether a file was written with the report whose page is `html` and whose CSV files are `tables`."""
    if path.name in _IN_EVERY_REPORT:
        return True
    if path.name in tables:
        return path.read_bytes().splitlines() == tables[path.name].splitlines()  # whatever ends the lines
    if path.suffix == ".png":
        image = path.read_bytes()
        return bool(image) and base64.b64encode(image) in html
    return False


def _report_files(result: Record) -> dict[str, bytes]:
    """The contents of every file of a report, by name."""
    estimates = table(result)
    pictures = {title: figures.picture(title, frame) for title, frame in figure_data(result).items()}
    texts = {
        "summary.txt": summary(result),
        "estimates.tex": estimates.to_latex(),
        "estimates.md": estimates.to_markdown(),
    }
    files = {name: (text.rstrip("\n") + "\n").encode() for name, text in texts.items()}
    files |= _csv_files(
        [("estimates", result.to_frame()), ("moments", result.moments), *result.tables.items()]
    )
    for name, image in zip(_file_names(pictures), pictures.values(), strict=True):
        files[f"{name}.png"] = image
    files["report.html"] = report_html(result, pictures).encode()
    return files


def _csv_files(tables: list[tuple[str, pd.DataFrame]]) -> dict[str, bytes]:
    """The contents of a CSV file for each pair of a title and a table, by file name."""
    names = _file_names(title for title, _ in tables)
    files = {}
    for name, (_, frame) in zip(names, tables, strict=True):
        files[f"{name}.csv"] = escaping.for_excel(escaping.csv(frame)).encode()
    return files


def _file_names(titles: Iterable[str]) -> list[str]:
    """A distinct name for each title that is safe on any system, such as "over-time" for "Over time"."""
    names: list[str] = []
    for title in titles:
        name = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")
        name = name[:_MAX_NAME_LENGTH] or "untitled"
        if name in names:
            name = f"{name}_{len(names) + 1}"
        names.append(name)
    return names


def _hash(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def _read_manifest(path: Path) -> Manifest:
    """The manifest at `path`. One that is absent, damaged or of another format lists no file as hetinc's."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        document = json.loads(path.read_bytes())
        if document["format"] == FORMAT:
            return {name: list(hashes) for name, hashes in document["files"].items()}
    return {}


def _write_manifest(path: Path, manifest: Manifest) -> None:
    write_text(path, json.dumps({"format": FORMAT, "files": manifest}, indent=1) + "\n")


def _set_aside(path: Path) -> None:
    """Rename a user's `name.csv` to the first free one of `name.yours.csv`, `name.yours1.csv` and so on."""
    candidates = (path.with_stem(f"{path.stem}.yours{number or ''}") for number in itertools.count())
    new_path = next(candidate for candidate in candidates if not candidate.exists())
    path.rename(new_path)
    # The command line shows errors at once, and warnings only at the end.
    logger.error(f"{path} is not as hetinc wrote it, so it is kept as {new_path.name}.")
