import pytest

from ptme_gym.cli.points import typed_points
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds

BOX = Bounds("task", {"load": (-1, 4), "vin": (8, 24)})


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["9"], 9),
        (["load=-0.3,1,1.125", "vin=9"], {"load": [-0.3, 1, 1.125], "vin": 9}),
        (["load = [0.3, 1]", "5"], {"load": [0.3, 1], "vin": 5}),
        (["load=0,3; 1; 2,5"], {"load": [0.3, 1, 2.5]}),
        (["load=0.3 1 2"], {"load": [0.3, 1, 2]}),
    ],
)
def test_points_are_numbers_or_breakpoints(texts, expected):
    assert typed_points(texts, BOX) == expected


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["30.000"], "two ways"),
        (["1,2,4"], "as in load=1,2,4"),
        (["load=1,,2"], "not a number"),
        (["load=1,2", "load=3"], "twice for load"),
    ],
)
def test_doubtful_points_are_refused(texts, message):
    with pytest.raises(UsageError, match=message):
        typed_points(texts, BOX)
