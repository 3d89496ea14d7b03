"""Every problem of the benchmarks, by name. Each module holds the sets of one kind."""

from .held_out import HELD_OUT_LIMIT_STATES, HELD_OUT_MEANS
from .kinks_and_jumps import HARD_TO_FIT, KINKS_AND_JUMPS
from .limit_states import CHALLENGE, HARD_REGIONS, SYSTEMS
from .moving_jumps import MOVING_BOUNDARIES, MOVING_JUMPS
from .problem import Problem
from .published import PUBLISHED
from .smooth import SMOOTH
from .unit_cube import UNIT_CUBE

_SETS = (
    *(HELD_OUT_MEANS, PUBLISHED, SMOOTH, KINKS_AND_JUMPS, HARD_TO_FIT, UNIT_CUBE),
    *(HELD_OUT_LIMIT_STATES, CHALLENGE, HARD_REGIONS, SYSTEMS),
    *(MOVING_JUMPS, MOVING_BOUNDARIES),
)
PROBLEMS: dict[str, Problem] = {name: each[name] for each in _SETS for name in each}
assert len(PROBLEMS) == sum(map(len, _SETS)), "Two problems have one name."
