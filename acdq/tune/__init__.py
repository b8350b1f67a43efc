"""`acdq tune`: Optuna proposes settings, and successive halving decides how long each runs."""
