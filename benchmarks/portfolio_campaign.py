"""Seeded, awkward and feasible portfolios: are they solved, and to what their gaps promise?

A problem that fails prints its family and its `Mandate(...)`. Give both to `check` to run
it again.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np

import jaxquad as jq
from benchmarks import mandates, peers
from benchmarks.batches import FAMILIES
from benchmarks.harness import HEADER, campaign_line

PROBLEMS, LEAST_CONVERGED = 1000, 0.9999
_TOLERANCE, _ROUNDING = 1e-8, 1e-11


class Outcome(NamedTuple):
    """Each failure is a description, or empty."""

    refused: str = ""  # as infeasible or unbounded, which none is
    unconverged: str = ""
    wrong: str = ""
    compared: bool = False  # whether the outside solver had a feasible answer

    def failure(self):
        return self.refused or self.unconverged or self.wrong


def check(q, mandate, twin=None):
    """`twin` is a built-in family with the same members, for cvxpy's sake."""
    from benchmarks.portfolio_referee import Problem

    with warnings.catch_warnings(action="ignore"):
        try:
            best = mandate.solve(q)
        except (jq.Infeasible, jq.Unbounded) as error:
            return Outcome(refused=repr(error))
        except Exception as error:  # One problem must not end the campaign.
            return Outcome(unconverged=repr(error))
        if not best.converged:
            found = f"gap {best.gap:.1e} of {best.objective:.1e}, {best.steps} steps"
            return Outcome(unconverged=f"{jq.Status(best.status).name}, {found}")
        returns, options, witness = mandate.arguments(twin or q)
        problem = Problem(mandate.goal, twin or q, returns, **options)
        ours = problem.judge(best.positions)
        # Idle limits rule out no portfolio, and would only upset the outside solver.
        _, plain, _ = mandate.arguments(twin or q, idle=False)
        theirs = problem._replace(**plain).solve(book=abs(witness).sum())

    if not ours.violation <= _ROUNDING:
        return Outcome(wrong=f"violates a constraint by {ours.violation:.1e}")
    if not abs(ours.objective - best.objective) <= _TOLERANCE * ours.size:
        return Outcome(wrong=f"reports {best.objective}, but has {ours.objective}")
    # An outside solver meets constraints only roughly, and gains a little by that.
    rivals = [problem.judge(w) for w in (witness, theirs) if w is not None]
    rivals = [rival for rival in rivals if rival.trespass <= 1e-9]
    for objective, _, trespass, size in rivals:
        excess = problem.sign * (ours.objective - objective)
        if excess > best.gap + (_ROUNDING + 1e4 * trespass) * size:
            return Outcome(
                wrong=f"excess {excess:.1e} of {size:.1e}, gap {best.gap:.1e}"
            )
    return Outcome(compared=len(rivals) == 2)


def plan(problems=PROBLEMS, families=FAMILIES, goals=mandates.GOALS, seed=0):
    rng, names = np.random.default_rng(seed), list(families)
    for number in range(problems):
        q = FAMILIES[name := names[number % len(names)]]
        yield name, mandates.drawn(rng, q, goals)


def totals(outcomes):
    """As `campaign.totals`."""
    refused, unconverged, wrong, compared = (
        sum(map(bool, column)) for column in zip(*outcomes, strict=True)
    )
    share = 1 - (unconverged + refused) / len(outcomes)
    note = f"all but {unconverged + refused:,} of {len(outcomes):,} problems"
    is_met = share >= LEAST_CONVERGED
    yield "portfolios converged", f"{share:.2%}", f"{LEAST_CONVERGED:.2%}", is_met, note
    note = f"cvxpy had a feasible answer to {compared:,}"
    yield "portfolios converged and wrong", wrong, 0, not wrong, note
    yield "feasible portfolios refused", refused, 0, not refused, ""


def portfolio_campaign():
    peers.require("cvxpy")
    outcomes = [check(FAMILIES[name], mandate) for name, mandate in plan()]
    return (campaign_line(*total) for total in totals(outcomes))


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.portfolio_campaign", description=__doc__
    )
    add = parser.add_argument
    add("--problems", type=int, default=PROBLEMS)
    add("--family", nargs="+", choices=FAMILIES, default=FAMILIES)
    add("--goal", nargs="+", choices=mandates.GOALS, default=mandates.GOALS)
    add("--seed", type=int, default=0)
    options, outcomes = parser.parse_args(), []
    if options.problems < 1:
        parser.error("--problems must be 1 or more")

    for name, mandate in plan(*vars(options).values()):
        outcomes.append(check(FAMILIES[name], mandate))
        if failure := outcomes[-1].failure():
            print(f"{name}, {mandate}: {failure}", flush=True)
    results = list(totals(outcomes))
    print("", HEADER, *(campaign_line(*total) for total in results), sep="\n")
    return 0 if all(met for *_, met, _ in results) else 1


if __name__ == "__main__":
    sys.exit(main())
