"""How each of many fits searches: in full, or by one of the bootstrap's two quicker ways.

A bootstrap replication starts at the original estimate, which is close to its own optimum. `KSteps` then
stops after a few Newton steps, as in Davidson and MacKinnon (1999) and Andrews (2002). `GuidedSearch` goes on
to the optimum, but with fewer Jacobians than a search from afar. `replications.Runner` follows a plan.

A problem is a model with its data, and a `Search` is the state of the minimisation of its objective. An
`Expansion` is the original fit's model as a Taylor series. Guvenen-Smith and Kaplan take their derivatives
from one where they can, since their Jacobians cost many times their moments.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import jax
import numpy as np

from hetinc.estimation.objectives.objective import Distance, StagedStatistics
from hetinc.estimation.problems.problem import BaseProblem
from hetinc.estimation.search.newton import Expansion, after_newton_step, steps_without_jacobians
from hetinc.estimation.search.optimisers import (
    CONVERGED,
    NOT_FINITE,
    RUNNING,
    Search,
    initial_search,
    restart_from,
    search_at,
)


@dataclass(frozen=True, eq=False)
class SearchPlan:
    """An ordinary search: from the problem's starting values, through any warm-up, until it converges."""

    # How many later problems to build and start on other threads, while one is being searched.
    threads_ahead: ClassVar[int] = 0

    def adapted(self, problem: BaseProblem) -> BaseProblem:
        """The problem as this plan searches it."""
        return problem

    def start(self, problem: BaseProblem) -> Search | None:
        """Where the search of an `adapted` problem begins, or None for its usual start. It may be over."""
        return None

    def step_limit(self, max_steps: int) -> int:
        """The most steps to take from there, if an ordinary search may take `max_steps`."""
        return max_steps

    def finish(self, problem: BaseProblem, search: Search) -> Search:
        """The search as it is to be reported, once it has stopped."""
        return search


@dataclass(frozen=True, eq=False)
class Guide:
    """What the original fit tells each replication about a model that is costly to differentiate.

    Attributes:
        expansion: the model around the estimate.
        statistics: the model itself, in the cheapest forms that hold near there.
    """

    expansion: Expansion
    statistics: StagedStatistics

    def steps(self, problem: BaseProblem, count: int) -> Search | None:
        """Take so many `steps_without_jacobians`, or give None if the problem is shaped differently."""
        objective = cast(Distance, problem.objective)
        if not self.expansion.suits(objective):
            return None
        return steps_without_jacobians(objective, self.expansion, self.statistics, count)


@dataclass(frozen=True, eq=False)
class GuidedSearch(SearchPlan):
    """A full search that follows a guide in place of a warm-up.

    An ordinary search ends on finding that its next step would be short. This one also takes that step, so
    that where it ends depends less on the way that it came.

    Attributes:
        guide: from the original fit.
        statistics: the model to search with, whose Jacobian may be rougher than the original fit's.
    """

    guide: Guide
    statistics: StagedStatistics
    threads_ahead = 1

    def adapted(self, problem: BaseProblem) -> BaseProblem:
        """The problem with no warm-up, and with these statistics."""
        return problem.changed(warm_up=None, statistics=self.statistics)

    def start(self, problem: BaseProblem) -> Search | None:
        """A new search from where one guided step ends."""
        guided = self.guide.steps(problem, 1)
        return None if guided is None else restart_from(guided)

    def finish(self, problem: BaseProblem, search: Search) -> Search:
        """Take the last step, unless the search failed."""
        if search.status != CONVERGED:
            return search
        return after_newton_step(problem.objective, search)


@dataclass(frozen=True, eq=False)
class KSteps(SearchPlan):
    """So many Gauss-Newton steps from the starting values, each with its own exact Jacobian.

    Attributes:
        steps: how many. A step that makes matters worse is taken back, and counts all the same.
    """

    steps: int

    def adapted(self, problem: BaseProblem) -> BaseProblem:
        """The problem with no warm-up."""
        return problem.changed(warm_up=None)

    def start(self, problem: BaseProblem) -> Search:
        """A new search whose steps are not damped."""
        usual = initial_search(problem.objective, problem.space.start)
        return search_at(usual.x, usual.local)

    def step_limit(self, max_steps: int) -> int:
        """A search's first step only evaluates its start, so this leaves the last step to `finish`."""
        return self.steps

    def finish(self, problem: BaseProblem, search: Search) -> Search:
        """Take the last step, and count the search as done unless the model was not finite."""
        if search.status == NOT_FINITE:
            return search
        if search.status == RUNNING:
            search = after_newton_step(problem.objective, search)
        return replace(search, status=cast(jax.Array, np.array(CONVERGED)))


@dataclass(frozen=True, eq=False)
class KGuidedSteps(SearchPlan):
    """So many steps with the derivatives of the original fit, and no new Jacobian at all.

    Attributes:
        guide: from the original fit.
        steps: how many. Each evaluates the model once.
    """

    guide: Guide
    steps: int
    threads_ahead = 2  # building a problem is mostly Python, of which only one thread can run at a time

    def start(self, problem: BaseProblem) -> Search | None:
        """The end of the guided steps, which is also the end of the search, if they can be taken."""
        search = self.guide.steps(problem, self.steps)
        if search is None:
            return None
        status = CONVERGED if np.isfinite(search.local.value) else NOT_FINITE
        return replace(search, status=cast(jax.Array, np.array(status)))
