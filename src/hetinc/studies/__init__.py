"""What is done with a panel, a model or a fit, beyond estimating it once.

- Before a fit: `description` (what a panel holds), `dynamics` (the distribution of income growth) and
  `planning` (the standard errors that a planned survey would give).
- Checking a fit: `resampling` (the bootstrap and Monte Carlo studies), `diagnostics`, `profiles` and
  `multistart`. The subpackage `running` runs the many fits that these need.
- Several fits side by side: `groups`, `comparison` and `differences`.
- Using a fit: `smoothing`, `counterfactuals`, `chains` (with `chain_moments` and `chain_files`) and
  `pricing` (with `mean_income`).
- Checking a machine: `reference`.
"""
