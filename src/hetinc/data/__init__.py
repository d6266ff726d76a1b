"""The `Panel`, which is a validated table of households, and the steps that prepare one for a model.

Start at `panel`. The other modules fall into five groups:

- Making a panel from a user's table: `storage`, `validation`, `roles`, `names`, `columns`, `calendar` and
  `numerals`.
- Steps that change a panel: `rules`, `imputation`, `scales` and `absent_rows`. They read the user's
  conditions with `expressions`, and regression formulas with `formulas` and `design_matrix`.
- Warnings about data that are valid but suspect: `mistakes`, `coarsening`, `identifiers`, `timing`, `gaps`
  and `screening`.
- Statistics that several models share: `ages`, `spacing`, `ranks`, `regression`, `influence` and `histories`.
- The bootstrap: `provenance` records the steps, `draws` draws households, and `reweighting` repeats a first
  stage without copying any rows.
"""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["rules"])[0]  # for `hetinc.rules`
