"""`hetinc.Model`: estimation of a user's own model by matching moments at each age.

`model` holds the public class, `description` its fields and their checks, and `problem` joins the rest in
an estimation problem. By job, the other modules are:

- what the user asks for: `names` (the moments) and `targets` (the calibration);
- the data moments: `data` and `influence` for a panel, and `tables` for published figures;
- the model moments: `profiles`, and `statistics`, which is the function that the estimator calls;
- standard errors: `noise` (of simulation), `first_stage` and `propagation`;
- around a fit: `checking`, `postestimation`, `counterfactuals` and `synthetic`.

Throughout, a *profile* is one moment in each of several groups of ages, and a *cell* is one moment in one
group. A *target* is a cell that a calibrated parameter must match exactly.
"""
