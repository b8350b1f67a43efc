"""The tasks that agents learn. `settings` holds their config, and the other modules play them."""

from acdq.envs.osmesa import load_triton_before_osmesa

load_triton_before_osmesa()  # here, as this comes before any task or plugin can import MuJoCo
