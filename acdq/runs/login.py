"""The user's W&B login and settings, found as wandb finds them but without its slow import."""

import configparser
import netrc
import os
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

HOW_TO_LOG_IN = "Run `wandb login`, or set WANDB_API_KEY."


def setting(name: str) -> str | None:
    """A setting of wandb's, from the environment or the files that its commands write."""
    if value := os.environ.get(f"WANDB_{name.upper()}"):
        return value
    home = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    files = configparser.ConfigParser(interpolation=None)
    with suppress(configparser.Error, UnicodeError):
        files.read([home / "settings", "wandb/settings", ".wandb/settings"])
    return files.get("default", name, fallback=None)


def logged_in() -> bool:
    """Whether there are credentials for the W&B server; only the server knows if they are good."""
    if setting("api_key") or setting("identity_token_file"):
        return True
    try:
        host = urlsplit(setting("base_url") or "https://api.wandb.ai").netloc
        logins = netrc.netrc(Path(os.environ.get("NETRC") or "~/.netrc").expanduser())
    except (OSError, ValueError, netrc.NetrcParseError):
        return False
    _, _, key = logins.authenticators(host) or ("", "", "")
    return bool(key)
