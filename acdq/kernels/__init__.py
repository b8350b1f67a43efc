"""`Network` tuned for one CPU core. Nothing outside `acdq.networks` needs to know of it."""
