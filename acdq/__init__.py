"""Estimation bias in reinforcement learning."""
