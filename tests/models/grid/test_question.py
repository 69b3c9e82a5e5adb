import subprocess
import sys

import numpy as np
import pytest

from pipeline.common.errors import InputError
from tests.models.grid.cases import BINARY, CONTINUOUS, RATING, checked


@pytest.mark.parametrize(
    ("asked", "answers"),
    [
        ({"above": 0.3}, [0, 0, 1, 1, 1]),
        ({"below": 0.3}, [1, 0, 0, 0, 0]),
        ({"between": [0.3, 0.6]}, [0, 0, 1, 0, 0]),
        ({"outside": [0.3, 0.6]}, [1, 0, 0, 0, 1]),
    ],
)
def test_a_mean_on_a_boundary_is_a_no(asked, answers):
    means = np.array([0.1, 0.1 + 0.2, 0.5, 0.6, 0.9])
    assert checked(BINARY | asked)[1].answers(means).tolist() == answers


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"above": 0.5}, "kind is missing"),
        ({"kind": "binray"}, "did you mean 'binary'"),
        (BINARY | {"above": 50}, "for 50%, write 0.5"),
        (BINARY | {"above": 0}, "move it inside"),
        (BINARY | {"above": 0.2, "below": 0.8}, "keep one"),
        (BINARY | {"between": 0.5}, "two numbers"),
        (BINARY | {"between": [0.8, 0.2]}, "smaller number first"),
        (BINARY | {"noise_var": 1}, "for continuous readings"),
        (RATING | {"above": 0.5}, "run from 1 to 5"),
        (RATING | {"scale": [1, 4.5]}, "whole numbers"),
        ({"kind": "rating"}, "scale is missing"),
        (CONTINUOUS | {"scale": [0, 1]}, "is for ratings"),
        (CONTINUOUS | {"above": float("nan")}, "must be a number"),
    ],
)
def test_a_wrong_question_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        checked(keys)


def test_a_config_is_checked_without_the_numerical_stack():
    program = "import sys, pipeline.models.grid.spec; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
