"""The household engine, which turns a declared `Household` into policy functions and a distribution.

A year of life is a list of stages. At each but the last, the household takes one of several branches, by a
shock or by a discrete choice. At the last it divides its cash between consumption and savings. The engine
solves the Bellman equation in `Household`'s docstring backwards from the last age, and then follows
households forwards from the first. `docs/household.md` is the user's guide.

| File | Job |
| --- | --- |
| `household`, `stages`, `saving` | what the user declares |
| `states` | evaluates a user's function, written for one household, on arrays of states |
| `budget` | consumption, hours and utility, given the year's spending |
| `year` | takes states through one year's stages, and gives the continuation value of savings |
| `rule` | one age's decision rule: savings and the value, as functions of cash |
| `envelope` | the upper envelope, for a rule whose endogenous grid folds back on itself |
| `backward` | finds the rules, by the endogenous grid method (EGM) or value-function iteration (VFI) |
| `distribution`, `agents` | follow households forwards, without sampling or by simulation |
| `population` | the result of either, and its means, covariances and quantiles |
| `queries` | choices and values in states that the user names |
| `accuracy` | measures Euler equation errors and other signs of an inaccurate solution |
| `solution_warnings` | turns those measures into warnings |
| `audit` | warns of invalid values from the user's own functions |
| `solution` | `solve`, and the `Solution` that it returns |

Words that these files share:

- An *ingredient* is a part of the declaration that is a constant or a function of `(p, s)`, where `p` is the
  parameters and `s` the state of one household.
- A *position* is the index, from zero, of a variable's value among its possible values.
- A *remembering* stage is one whose outcome is still a state next year, such as a Markov shock.
  `remembered_sizes` is the number of branches of each of them.
- A stage *looks ahead* if its probabilities depend on the values of its branches, as those of a choice do.
"""
