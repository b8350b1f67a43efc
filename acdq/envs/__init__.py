"""The tasks that agents learn. `settings` holds their config, and the other modules play them."""
