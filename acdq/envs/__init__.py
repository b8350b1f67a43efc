"""The tasks. `settings` holds their config; the rest simulate them."""
