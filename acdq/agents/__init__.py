"""The learners. Only `settings` and `base` can be imported without torch."""
