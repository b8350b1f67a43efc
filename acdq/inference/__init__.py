"""Using a trained agent: `acdq.load_agent`, `acdq play` and video."""
