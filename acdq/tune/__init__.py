"""`acdq tune` searches for the best setting. Optuna proposes trials, which run as ordinary runs."""
