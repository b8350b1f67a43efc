"""One trainer for each family of agents: bandit, tabular and deep."""
