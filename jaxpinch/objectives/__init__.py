"""What is good, and how what misses the target ranks."""

from .base import Objective, ObjectiveLike, Rates, Scalar
from .delivery import Others, arriving
from .goal import Goal, Verdict, WarmStart, merits_of_sinr, resolve_objective
from .rates import sum_rate, sum_rate_of_sinr
from .shortfall import all_reach, by_user, marked_down, soft_shortfall
