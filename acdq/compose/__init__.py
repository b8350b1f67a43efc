"""All that touches Hydra: finding config files, reading overrides, composing and callbacks."""
