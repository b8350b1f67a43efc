"""`acdq probe` measures what other estimators and K would do to one run's target."""
