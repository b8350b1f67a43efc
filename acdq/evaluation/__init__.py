"""Measuring an agent while it trains: its return, its bias and its estimator's lift."""

MAX_EPISODES = 10_000  # the most that one evaluation may play
