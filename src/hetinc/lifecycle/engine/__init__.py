"""The household engine: from a declared `Household` to its policies, its distribution and their derivatives.

| File | Job |
| --- | --- |
| `household`, `stages`, `saving` | what the user declares |
| `states` | runs a user's function of one household on arrays of states |
| `year` | walks through one year's stages, for every method below |
| `rule`, `envelope` | the saving rule of one age, and how it is read where it folds |
| `backward` | finds the rules, by endogenous grids or by value-function iteration |
| `distribution`, `agents` | follow households forward, exactly or by simulation, into a `population` |
| `queries` | answers in states that the user names |
| `accuracy` | Euler errors, and the other reasons to doubt a solution |
| `audit` | faults in the user's own functions |
| `solution` | `solve`, and the object that it returns |
"""
