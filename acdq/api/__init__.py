"""`acdq.launch`: the launch command, called from a script or a notebook.

The launcher runs in a process of its own. So it can't disturb the caller's Hydra, logging, signal
handlers or random generators, and its workers never import the calling script.
"""
