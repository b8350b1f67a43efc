"""Training one run: its loop, the trainer of each family of agents, and the replay buffer."""
