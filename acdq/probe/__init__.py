"""`acdq probe`: what other estimators and K would do to the target, on one run's networks."""
