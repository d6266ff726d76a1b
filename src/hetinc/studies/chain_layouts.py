"""A chain's arrays as other programs name and order them: Dynare, the VFI Toolkit, and Kaplan, Moll and
Violante's (2018) code.

In every transition matrix here, a row is today's state.
"""

import textwrap
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hetinc.errors import InputError
from hetinc.lifecycle.chains import IncomeChain, StationaryChain
from hetinc.runtime.files import atomic_write

_TEXT_FILES = ("ygrid_combined.txt", "ydist_combined.txt", "ymarkov_combined.txt")


def matlab_layouts(chain: IncomeChain | StationaryChain) -> dict[str, Any]:
    """The further variables of a `.mat` file. A dict becomes a structure, and a vector a column.

    Dynare takes a structure `shocks`, here with one shock called `e`, and has no ages. The VFI Toolkit calls
    a Markov state `z` and an independent draw `e`, and puts age last. Its incomes here are in levels.
    """
    if isinstance(chain, StationaryChain):
        shocks = {"grids": {"e": chain.grid}, "Pi": {"e": chain.Pi}}
        return {"shocks": shocks, "n_z": float(len(chain.grid)), "z_grid": chain.grid, "pi_z": chain.Pi}

    ages, states, draws = chain.draw_chances.shape
    z = np.exp(chain.states)
    # The toolkit wants a matrix for the last age too, although it leads nowhere.
    transitions = np.concatenate([chain.transitions, np.eye(states)[None]])
    initial = np.asarray(chain.initial)
    probabilities = np.asarray(chain.draw_chances)
    layout = {
        "N_j": float(ages),
        "kappa_j": np.exp(chain.fixed),
        "ptype_dist": np.asarray(chain.type_chances),
    }
    if np.allclose(probabilities, probabilities[:, :1], rtol=0, atol=1e-12):
        layout |= {"n_e": float(draws), "e_grid_J": np.transpose(chain.transitory)}
        layout["pi_e_J"] = probabilities[:, 0].T
    else:  # the draws depend on the state, so each pair of the two becomes a state
        z = (z[:, :, None] * np.asarray(chain.transitory)[:, None]).reshape(ages, -1)
        next_probabilities = np.concatenate([probabilities[1:], probabilities[-1:]])
        to_pairs = (transitions[..., None] * next_probabilities[:, None]).reshape(ages, states, -1)
        transitions = np.repeat(to_pairs, draws, axis=1)
        initial = (initial[:, None] * probabilities[0]).ravel()
    return layout | {
        "n_z": float(len(initial)),
        "z_grid_J": z.T,
        "pi_z_J": np.moveaxis(transitions, 0, -1),
        "z_dist_1": initial,
    }


def about_text_files() -> str:
    """What a reader of the text files must know."""
    return textwrap.fill(
        f"Beside it are {_TEXT_FILES[0]} (logs of income), {_TEXT_FILES[1]} (the stationary distribution) "
        f"and {_TEXT_FILES[2]} (a quarterly generator, whose matrix exponential is the transition matrix). "
        "The moments are those of a chain that moves once a quarter. In continuous time, moves within a "
        "quarter would average out, and leave less transitory risk.",
        100,
    )


def write_text_files(chain: IncomeChain | StationaryChain, account: str, path: Path) -> Path:
    """Write the three files of Kaplan, Moll and Violante's layout, and beside them `account` as `path`.

    Their programs fix the three names, so a folder holds one chain. If `path` has one of those names, the
    account is called `chain.txt`.

    Raises:
        InputError: if the chain is not quarterly, or the folder holds the files of another chain.
    """
    if not isinstance(chain, StationaryChain) or chain.period != "quarter":
        raise InputError(
            "Kaplan, Moll and Violante's text files hold a stationary quarterly chain, and their readers "
            "would take this one for that. Make a quarterly chain, or save this one as .npz, .mat or .json."
        )
    if path.name in _TEXT_FILES:
        path = path.with_name("chain.txt")
    if not path.exists() and any(path.with_name(name).exists() for name in _TEXT_FILES):
        raise InputError(
            f"The folder of {path} has another chain's {_TEXT_FILES[0]}. The names are fixed, so give each "
            f"chain a folder of its own, as in {Path(path.stem, path.name)}."
        )
    with ExitStack() as drafts:  # all four are written before any takes its place
        for name, array in zip(_TEXT_FILES, (np.log(chain.grid), chain.pi, chain.generator), strict=True):
            np.savetxt(drafts.enter_context(atomic_write(path.with_name(name))), array, fmt="%.17e")
        drafts.enter_context(atomic_write(path)).write_text(f"{account}\n\n{about_text_files()}\n", "utf-8")
    return path
