"""Showing a result to a reader. Everything here works from a `Record`, which is a fit's plain numbers.

- `text` prints one result, `page` makes its HTML report, and `folder` writes that and its other files.
- `tables` sets several results side by side, and `layouts` writes such a table as text, Markdown or LaTeX.
- `figures` draws a result's curves.
"""
