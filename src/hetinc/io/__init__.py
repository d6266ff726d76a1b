"""Read files and TOML specifications into a `Panel`, and write a `Panel` back to a file.

`reading.read_panel` takes a file through these stages:

1. `unpacking` undoes any compression, and `formats` chooses the reader: `delimited`, `workbooks`, `packages`
   (Stata, SAS and SPSS), `r` or `arrow`. Every reader returns a `sheet.Sheet`, the cells as they are stored.
2. `layouts` names the columns and reshapes a wide file to long, with `headers` to find each column's year.
3. `cells` parses text into numbers, and `codes` turns codes for missing values into empty cells.
4. `data.Panel` validates the rows.

`specification` then applies the sample selection of a TOML file. `matrices` reads the covariance matrix that
goes with a table of moments, and `writing` saves a panel.

A role, throughout, is what a column means to hetinc, such as `id`, `year` or `income`. A folded name is a
name in lower case, with underscores for its spaces, dots and hyphens. Names are compared in that form.
"""
