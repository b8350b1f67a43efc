"""The agents. Only `base`, `settings` and `built_in` can be imported without torch."""
