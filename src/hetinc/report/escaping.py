"""Escaping text, so that LaTeX, Markdown and spreadsheets show it as it is and never take it for a command.

Labels, headings and captions may come from a user or from a data file. HTML is escaped in `templating`.
"""

import re
import unicodedata

import pandas as pd

_GREEK_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK_COMMANDS = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
GREEK = dict(zip(_GREEK_LETTERS, _GREEK_COMMANDS.split(), strict=True))  # each letter's command in LaTeX
_MATH_COMMANDS = GREEK | {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx"}
_LATEX_ESCAPES = str.maketrans(
    {
        **{character: rf"\{character}" for character in "&%$#_{}"},
        # At the start of a row, these would be read as options of the \\ that ends the row before.
        **{character: f"{{{character}}}" for character in "[]*"},
        **{character: rf"$\{command}$" for character, command in _MATH_COMMANDS.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "\N{MINUS SIGN}": "$-$",
    }
)
_MARKDOWN_MARKUP = re.compile(
    r"""
    [\\`*\[\]<>|&~^$#@]  # characters that are markup wherever they stand
    | (?<![^\W_])_       # an underscore that does not follow a letter or a digit
    | _(?![^\W_])        # or does not come before one
    | :(?=//)            # the colon of https://, which would make a link
    | (?<=www)\.         # as would the dot of www.
    """,
    re.VERBOSE,
)
# The place before a =, +, - or @ that starts a cell, and so makes it a formula. A spreadsheet that is set to
# another list separator starts a new cell after a semicolon or a tab, too.
_START_OF_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def one_line(text: object) -> str:
    """`text` on one line: each run of spaces, line breaks and other control characters becomes one space."""
    characters = [" " if unicodedata.category(character) == "Cc" else character for character in str(text)]
    return " ".join("".join(characters).split())


def latex(text: str) -> str:
    """LaTeX source that prints `text` literally. Greek letters and signs such as ≤ become math symbols."""
    composed = unicodedata.normalize("NFC", text)  # pdfLaTeX knows é only as one character
    return composed.translate(_LATEX_ESCAPES)


def markdown(text: str) -> str:
    """Markdown source that shows `text` literally, with a backslash before anything that is markup.

    An underscore inside a word is not markup, so a name such as `v_xi` stays readable in the source.
    """
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", text)


def csv(frame: pd.DataFrame) -> str:
    """A table as CSV, with an apostrophe before any text that a spreadsheet would run as a formula.

    Numbers are not rounded. The index is written only if it labels the rows.
    """
    flat = index_as_columns(frame)
    headings = [_without_formulas(str(name)) for name in flat]
    cells = flat.astype(object).map(_without_formulas).set_axis(headings, axis="columns")
    return cells.to_csv(index=False, lineterminator="\n")


def for_excel(text: str) -> str:
    """The text of a CSV file, after a byte-order mark if it has characters beyond ASCII.

    Without that mark, Excel would not read the file as UTF-8.
    """
    return text if text.isascii() else "\N{BYTE ORDER MARK}" + text


def has_row_labels(frame: pd.DataFrame) -> bool:
    """Whether a table's index labels its rows, and does not merely number them."""
    return frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index)


def index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as its first columns, if that labels the rows; otherwise the table itself."""
    if not has_row_labels(frame):
        return frame
    headings = [name or "" for name in frame.index.names]
    return frame.rename_axis(headings).reset_index(allow_duplicates=True)


def _without_formulas(cell: object) -> object:
    """A cell of text with an apostrophe wherever a formula would start. A number is left as it is."""
    return _START_OF_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
