"""A result's report, tables and figures, as files in a folder.

A hidden list there has the digest of each file that hetinc wrote. Only a file that still matches it is
ever replaced or removed.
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
from hetinc.report import drawing, escaping
from hetinc.report.page import page
from hetinc.report.tables import table
from hetinc.report.text import summary
from hetinc.results.record import Record, drawable
from hetinc.results.storage import read
from hetinc.runtime.files import claimed, replacing, write_text

FORMAT = 1
LIST = ".hetinc-files.json"
_ALWAYS = ("summary.txt", "estimates.tex", "estimates.md", "estimates.csv", "moments.csv", "report.html")
logger = logging.getLogger("hetinc")


def write_report(result: Record, folder: Path) -> None:
    files = _contents(result)
    with claimed(folder):
        adopt(folder)
        write_files(files, folder / LIST)


def write_files(files: Mapping[str, bytes], listing: Path) -> None:
    """Replace the files that the hidden `listing` names by these. Any other in the way is set aside."""
    folder = listing.parent
    with claimed(folder):
        earlier, digests = _listed(listing), {name: [_digest(contents)] for name, contents in files.items()}
        # Both runs' files are listed while both may be there, so that a crash disowns none.
        _list(listing, earlier | {name: [*earlier.get(name, []), *new] for name, new in digests.items()})
        for path in [path for path in folder.iterdir() if path.name in {*earlier, *files} and path.is_file()]:
            if _digest(path.read_bytes()) in earlier.get(path.name, []) + digests.get(path.name, []):
                if path.name not in files:
                    path.unlink()
            elif path.name in files:
                _set_aside(path)
        for name, contents in files.items():
            with replacing(folder / name) as draft:
                draft.write_bytes(contents)
        _list(listing, digests)


def adopt(folder: Path) -> None:
    """List the files of a report that has no list, by what its `result.json` and its page hold."""
    if (folder / LIST).exists():
        return
    with suppress(InputError, OSError):
        fields, html = read(folder), (folder / "report.html").read_bytes()
        if b"<title>hetinc: " not in html:
            return
        tables = _tables(
            [("estimates", pd.DataFrame()), ("moments", pd.DataFrame()), *fields["tables"].items()]
        )
        digests = {}
        for path in (path for path in folder.iterdir() if path.is_file()):
            if path.name in (*_ALWAYS, *tables) or path.suffix == ".png":
                contents = path.read_bytes()
                drawn = path.suffix == ".png" and contents and base64.b64encode(contents) in html
                same = contents.splitlines() == tables.get(path.name, b"?").splitlines()
                if path.name in _ALWAYS or drawn or same:
                    digests[path.name] = [_digest(contents)]
        _list(folder / LIST, digests)


def _contents(result: Record) -> dict[str, bytes]:
    estimates, pictures = table(result), drawing.pictures(drawable(result))
    texts = {"summary.txt": summary(result), "estimates.tex": estimates.to_latex()}
    texts |= {"estimates.md": estimates.to_markdown()}
    return {
        **{name: (text.rstrip("\n") + "\n").encode() for name, text in texts.items()},
        **_tables([("estimates", result.to_frame()), ("moments", result.moments), *result.tables.items()]),
        **{
            f"{name}.png": image for name, image in zip(_file_names(pictures), pictures.values(), strict=True)
        },
        "report.html": page(result, pictures).encode(),
    }


def _tables(frames: list[tuple[str, pd.DataFrame]]) -> dict[str, bytes]:
    named = zip(_file_names(title for title, _ in frames), frames, strict=True)
    return {f"{name}.csv": escaping.for_excel(escaping.csv(frame)).encode() for name, (_, frame) in named}


def _file_names(titles: Iterable[str]) -> list[str]:
    """Names that are safe on any system, and distinct."""
    names: list[str] = []
    for title in titles:
        name = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:80] or "untitled"
        names.append(f"{name}_{len(names) + 1}" if name in names else name)
    return names


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def _listed(listing: Path) -> dict[str, list[str]]:
    """Nothing, if the list is damaged or of another format: then no file is hetinc's to remove."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        document = json.loads(listing.read_bytes())
        if document["format"] == FORMAT:
            return {name: list(digests) for name, digests in document["files"].items()}
    return {}


def _list(listing: Path, digests: dict[str, list[str]]) -> None:
    write_text(listing, json.dumps({"format": FORMAT, "files": digests}, indent=1) + "\n")


def _set_aside(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}.yours{number or ''}") for number in itertools.count())
    spare = path.rename(next(name for name in names if not name.exists()))
    logger.error(f"{path} is not as hetinc wrote it, so it is kept as {spare.name}.")  # shown at once
