"""The powers that serve an objective best, for any way of serving users. Powers are shares of the budget."""
