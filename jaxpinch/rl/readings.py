"""What an agent may know of a task besides its observations: how they are laid out, and what an action is."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Reading:
    """`kind` names a network of `observers`. `choices` is how many values each entry of a discrete action has, or 0."""

    kind: str
    observation_size: int
    action_shape: tuple[int, ...]
    constants_shape: tuple[int, ...]
    num_users: int = 0
    num_pillars: int = 0
    choices: int = 0
    obstacles: str | None = None
    """What the observation of a drop has after its users, if the action places antennas for it. Otherwise None."""
    moves: bool = False
    """Whether the antennas' present positions follow."""
