"""Imports the workers' modules before the fork, so later edits to the code don't affect them."""

import acdq.agents.actor_critic
import acdq.agents.crossq
import acdq.agents.darc
import acdq.agents.deep_q
import acdq.agents.sac
import acdq.cluster.local
import acdq.training.run  # noqa: F401
from acdq.runs.versions import versions

versions(())
