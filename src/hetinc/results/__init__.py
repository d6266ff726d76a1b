"""The plain record of a fit, and its JSON.

`record` has the `Record` that `Result` extends, with its `uncertainty` and its `curves`, and `storage` writes
and reads it. Nothing here knows a model or an estimator, so a report can be made from a file alone.
"""
