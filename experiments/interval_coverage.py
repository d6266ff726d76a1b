"""How often 95% intervals cover the truth, over simulated panels of about the PSID's size."""

from harness import Experiment

import hetinc
from hetinc import bpp, hsv

experiment = Experiment(__doc__)
replications = 4 if experiment.quick else 200


def bpp_problem(seed: int) -> hetinc.Problem:
    return bpp.problem(bpp.simulate_panel(households=1_765, seed=seed, preset="bpp2008"))


def hsv_problem(seed: int) -> hetinc.Problem:
    return hsv.problem(hsv.simulate_panel(households=5_000, seed=seed))


studies = {}
for model, make, names in ((bpp, bpp_problem, ["phi", "psi"]), (hsv, hsv_problem, ["gamma", "sigma"])):
    truth = {name: getattr(model.Parameters(), name) for name in names}
    study = hetinc.monte_carlo(make, truth, replications, seed=1)
    print(study.round(4))
    studies |= study.to_dict("index")
experiment.record(replications=replications, **studies)
