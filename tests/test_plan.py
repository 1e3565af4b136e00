"""Each turn that the plan of a fit can take."""

from dataclasses import replace

import pytest

from recoverycycle.custom_steps.plan import Diagnostics, Plan, next_plan

SLOW = Diagnostics(False, False, 1.1, 0.0, False, False, None)
DIVERGENT = {"divergent": 0.05, "too_divergent": True}
ROUGH = {"converged": True, "divergent": 0.005}


@pytest.mark.parametrize(
    "plan, seen, expected",
    [
        ({}, {"converged": True}, None),
        ({}, ROUGH, None),
        ({}, ROUGH | {"is_simple": True}, {"target_accept": 0.97, "transport": False}),
        ({"target_accept": 0.97}, ROUGH | {"is_simple": True}, None),
        (
            {"thin": 2, "extends": True},
            DIVERGENT,
            {"target_accept": 0.97, "transport": False, "extends": False},
        ),
        ({"target_accept": 0.97}, DIVERGENT, {"target_accept": 0.995, "transport": False}),
        ({"target_accept": 0.995}, DIVERGENT, {"thin": 2, "extends": True}),
        ({}, {"surrogate_fails": True}, {"surrogate": False}),
        ({}, {"surrogate_fails": True, "converged": True}, None),
        ({"target_accept": 0.97}, DIVERGENT | {"surrogate_fails": False}, {"surrogate": False}),
        ({"thin": 4}, {}, {"thin": 8, "extends": True}),
        ({"thin": 4}, {"is_near": True}, {"thin": 6, "extends": True}),
        ({"thin": 12}, {}, {"thin": 16, "extends": True}),
        ({"thin": 16}, {}, None),
        ({"thin": 4}, {"max_rhat": 1.6}, None),
        ({"thin": 4}, {"max_rhat": float("nan")}, None),
    ],
)
def test_the_next_plan(plan, seen, expected):
    found = next_plan(Plan(**plan), replace(SLOW, **seen))
    assert (found and replace(found, title=Plan.title)) == (expected and Plan(**plan | expected))
