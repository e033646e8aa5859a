"""What is in the room: the system, obstacles, layouts and drops."""
