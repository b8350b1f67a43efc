"""The user's W&B login, and sessions with the server.

wandb is slow to import, so only a session imports it.
"""

import configparser
import netrc
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import urlsplit

from acdq.errors import AcdqError
from acdq.runs.secrets import mask
from acdq.runs.variables import only_variables

if TYPE_CHECKING:
    import wandb

T = TypeVar("T")

_HOW_TO_LOG_IN = "Run `wandb login`, or set WANDB_API_KEY."

# The hosted service has two names, and a login for the older one serves both.
_HOSTED = ("api.forge.coreweave.com", "api.wandb.ai")

_ENVIRONMENT = {
    "WANDB_ERROR_REPORTING": "false",  # also turns off wandb's OpenTelemetry export
    "WANDB_SILENT": "true",
    "WANDB_HTTP_TIMEOUT": "15",
    "WANDB__GRAPHQL_RETRY_MAX": "2",  # by default a refused connection is retried for minutes
}
_RATE_LIMIT_PAUSES = (5, 10, 20, 40, 60)
TIMEOUTS = 2  # how many timeouts `acdq sync` and `acdq dashboard` retry


def wandb_option(name: str) -> str | None:
    """Return one of wandb's own options from the environment or its settings files, or None."""
    if value := os.environ.get(f"WANDB_{name.upper()}"):
        return value
    home = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    files = configparser.ConfigParser(interpolation=None)
    with suppress(configparser.Error, UnicodeError):
        files.read([home / "settings", "wandb/settings", ".wandb/settings"])
    return files.get("default", name, fallback=None)


def logged_in() -> bool:
    """Return whether there are credentials for the W&B server. They may yet be refused."""
    if wandb_option("api_key") or wandb_option("identity_token_file"):
        return True
    try:
        host = urlsplit(wandb_option("base_url") or f"https://{_HOSTED[0]}").netloc
        logins = netrc.netrc(Path(os.environ.get("NETRC") or "~/.netrc").expanduser())
    except (OSError, ValueError, netrc.NetrcParseError):
        return False
    entries = map(logins.authenticators, _HOSTED if host == _HOSTED[0] else [host])
    return any(entry and entry[2] for entry in entries)


@contextmanager
def session() -> Iterator[None]:
    """Silence wandb within the block, and give it its own wandb-core, which ends with the block."""
    import wandb

    inherited = "WANDB_SERVICE", "WANDB_SWEEP_ID"  # set if our caller uses W&B too
    users = {name: value for name, value in os.environ.items() if name not in inherited}
    with (
        tempfile.TemporaryDirectory(prefix="acdq-wandb-", ignore_cleanup_errors=True) as scratch,
        only_variables(_ENVIRONMENT | users | {"WANDB_DIR": scratch, "WANDB_CACHE_DIR": scratch}),
    ):
        try:
            yield
        finally:
            with suppress(Exception, SystemExit):  # wandb-core may be dead already
                wandb.teardown(exit_code=1)  # or a run that an error left open counts as finished


@contextmanager
def connected() -> Iterator["wandb.Api"]:
    """Open a session and log in. Any failure within the block is raised as an `AcdqError`."""
    if not logged_in():  # wandb would prompt
        raise AcdqError(f"not logged in to W&B. {_HOW_TO_LOG_IN}")
    import wandb

    with session():
        try:
            api = wandb.Api()
        except Exception as error:
            raise AcdqError(
                f"can't log in to W&B: {one_line(error).rstrip('.')}.\n"
                "Check the connection, or run `wandb login --relogin`."
            ) from None
        try:
            yield api
        except AcdqError:
            raise
        except Exception as error:  # wandb's errors have no common base
            raise AcdqError(f"W&B failed: {one_line(error)}") from None


def _is_rate_limit(error: Exception) -> bool:
    """Return whether the server answered HTTP 429. wandb keeps that only in the error's text."""
    return bool(
        re.search(r"(HTTP|error|status) 429|rate limit|too many requests", str(error), re.I)
    )


def retry_when_busy(attempt: Callable[[], T], timeouts: int = 0) -> T:
    """Return the result of `attempt`, retrying it after growing pauses while W&B rate-limits us.

    wandb waits out a long limit in silence, which looks like a timeout. So up to `timeouts`
    timeouts are retried too.
    """
    for pause in _RATE_LIMIT_PAUSES:
        try:
            return attempt()
        except AcdqError as error:
            if timeouts and re.search("respond in time|timed out", str(error)):
                timeouts -= 1
            elif not _is_rate_limit(error):
                raise
        print(f"W&B is busy; trying again in {pause} s.", file=sys.stderr, flush=True)
        time.sleep(pause)
    return attempt()


def default_entity(api: "wandb.Api") -> str:
    """Return the W&B team for runs that name no entity. Raise an `AcdqError` if there is none."""
    if entity := api.settings["entity"] or api.default_entity:
        return entity
    raise AcdqError("this W&B account has no default team. Name one in WANDB_ENTITY.")


def one_line(error: Exception) -> str:
    """Return an error's message on one line and without secrets, or its type if it has none."""
    return " ".join(mask(str(error)).split()) or type(error).__name__
