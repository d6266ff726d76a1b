"""Step 7 of estimation: disclosure control, which keeps single households out of what is shown or saved.

`dominance` finds the sums that one or two households dominate, `withholding` applies that rule and `min_cell`
to data moments, and `samples` cleans what a result says of its sample.
"""
