"""Every layout that a design may try keeps its rules, by shapely's own measures."""

import itertools

import numpy as np
import pytest
import shapely

import jaxpinch as jp
from jaxpinch.design.proposals import Proposer
from jaxpinch.design.race import premises_of

CORNERS = np.array([(0, 0), (30, 0), (30, 8), (12, 8), (12, 20), (0, 20)], float)
PARTITIONS = np.array([[(6, 0), (6, 20)], [(18, 0), (20, 8)], [(0, 12), (12, 12)]], float)
OUTER = np.stack([CORNERS, np.roll(CORNERS, -1, axis=0)], axis=1)
OBSTACLES = (jp.Walls(*np.vstack([OUTER, PARTITIONS]).swapaxes(0, 1)), jp.Cylinders([(9, 4), (25, 4)], 0.4))
USERS = np.array([(2, 2), (9, 9), (3, 17), (15, 3), (27, 6), (9, 15)], float)
FEEDS = [(0, 5), (30, 2), (9, 20)]


def layouts(rules, max_length_m=None):
    premises = premises_of(jp.System(3), jp.Drops(USERS[None], OBSTACLES), rules, max_length_m)
    proposer = Proposer(np.zeros(2), np.array([30.0, 20]), premises, USERS, np.random.default_rng(0))
    found = proposer.fresh_layouts(np.zeros((3, 2, 2)), 6)
    for step in range(40):
        found.append(proposer.neighbour(found[-1], step / 40))
    assert len({layout.tobytes() for layout in found}) > 25
    return premises, found


@pytest.mark.parametrize(
    "settings, max_length_m",
    [
        ({}, None),
        ({"max_walls": 0, "clearance_m": 1.0}, None),
        ({"max_walls": 1, "feeds_m": FEEDS}, 15),
        ({"feeds_anywhere": True}, 4),
    ],
)
def test_layouts_keep_the_rules(settings, max_length_m):
    premises, found = layouts(rules := jp.DesignRules(**settings), max_length_m)
    walls, feed_gaps_m = shapely.multilinestrings(np.vstack([OUTER, PARTITIONS])), []
    for layout in found:
        lines = shapely.linestrings(layout)
        assert all(a.distance(b) >= rules.clearance_m for a, b in itertools.combinations(lines, 2))
        for ends, line in zip(layout, lines, strict=True):
            assert shapely.Polygon(CORNERS).covers(line) and line.length <= (max_length_m or np.inf)
            assert line.distance(shapely.MultiPoint([(9, 4), (25, 4)])) >= 0.4 + rules.clearance_m - 2e-3
            crossed = shapely.crosses(line, shapely.linestrings(PARTITIONS)).sum()
            assert crossed <= settings.get("max_walls", 9) and abs(premises.walls_crossed(ends) - crossed) <= (
                rules.max_walls is None
            )
            feed_gaps_m.append(
                shapely.Point(ends[0]).distance(shapely.MultiPoint(FEEDS) if "feeds_m" in settings else walls)
            )
    assert (max(feed_gaps_m) < (0.36 if "feeds_m" in settings else 0.11)) != rules.feeds_anywhere


def test_rules_that_leave_no_room_are_named():
    with pytest.raises(jp.InputError, match="no way was found to fit 3 waveguides"):
        layouts(jp.DesignRules(feeds_m=[(25, 18)]))


def test_each_waveguide_is_described():
    system = jp.System(waveguides=jp.Waveguides([(0, 2), (3, 20)], [(24, 2), (3, 15)]))
    described = jp.describe_waveguides(system, jp.Drops(USERS[None], OBSTACLES))
    assert [(one["feed_m"], one["length_m"], one["walls_crossed"]) for one in described] == [
        ((0, 2), 24, 2),
        ((3, 20), 5, 0),
    ]
