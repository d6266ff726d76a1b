"""Compute the table of moments that the demo fits. Copy it to src/hetinc/models/bpp/ to update the demo."""

import numpy as np
from harness import Experiment, survey_file

import hetinc
from hetinc.models.bpp.psid import CREDIT

experiment = Experiment(__doc__)
moments = hetinc.bpp.problem(hetinc.read_panel(survey_file("bpp_growth.csv")), preset="bpp2008").moments
np.savez_compressed(
    experiment.folder / ("simulated_moments.npz" if experiment.simulated else "psid_moments.npz"),
    **{name: np.array(moments.labels[name].tolist()) for name in moments.labels},
    **{name: getattr(moments, name) for name in ("values", "covariance", "counts", "households")},
    credit="Simulated." if experiment.simulated else CREDIT,
    format=1,
)
experiment.record(moments=len(moments.values), households=moments.households)
