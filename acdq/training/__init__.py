"""Running one run: the loop, the three families of task, replay and evaluation."""
