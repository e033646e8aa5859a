"""Reinforcement learning: environments, agents and saved policies."""
