"""The only module that uses the private names of the wandb-workspaces package.

pyproject.toml bounds that package at the newest version with which this file was tested.
"""

from typing import TypeVar
from urllib.parse import quote

import wandb
import wandb_workspaces.reports.v2 as wr
import wandb_workspaces.workspaces as ws
from wandb_workspaces.reports.v2.internal import UnknownPanel

try:
    from wandb_workspaces.workspaces._api import get_view_dict
except ImportError:  # before 0.4.14
    from wandb_workspaces.workspaces.internal import get_view_dict  # type: ignore

Plot = TypeVar("Plot", wr.LinePlot, wr.BarPlot)


def averaging_up_to(runs: int, plot: Plot) -> Plot:
    """Return the plot, set to average up to `runs` runs. W&B's default is 100 over all groups.

    The limit is "Sampled runs" in the browser. The library's current plots have no field for it.
    """
    panel = plot._to_model().model_dump(by_alias=True, exclude_none=True)
    panel["config"]["groupRunsLimit"] = runs
    object.__setattr__(plot, "_to_model", lambda: UnknownPanel.model_validate(panel))
    return plot


def save_as(workspace: ws.Workspace, view_id: str) -> str:
    """Save a workspace in place of any that has this id, and return its URL.

    The library itself would make up a new id at every save.
    """
    entity, project = workspace.entity, workspace.project
    workspace._internal_name = f"nw-{view_id}-v"
    try:
        workspace._internal_id = get_view_dict(entity, project, view_id)["id"]
    except ValueError:
        workspace._internal_id = ""  # there is none to replace
    workspace.save()
    # Before 0.4.14, `Workspace.url` drops the path under which the app is served.
    return f"{wandb.setup().settings.app_url}/{quote(entity)}/{quote(project)}?nw={view_id}"
