"""Deciding what the report draws and says about each kind of run."""
