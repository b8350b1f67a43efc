"""Where Hydra finds config files: first in the user's folders, and then in acdq's own."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra import initialize_config_dir
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from acdq.compose.resolve import register_resolvers
from acdq.compose.yaml_text import read_yaml
from acdq.errors import AcdqError
from acdq.runs.versions import PACKAGE

# Inside the package once installed from a wheel, and beside it in a checkout.
BUILT_IN = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def _join_lists(params: DictConfig | None) -> None:
    """Turn each YAML list under `sweeper.params` into the text `a,b` that Hydra expects."""
    values: Any = OmegaConf.to_container(params) if isinstance(params, DictConfig) else {}
    for key, choices in values.items():
        if params and isinstance(choices, list):
            params[key] = ",".join("null" if c is None else str(c) for c in choices)


@cache
def _parsed(text: str) -> Any:
    """Return a config file's content. A sweep reads the same files for each of its combinations."""
    return OmegaConf.to_container(OmegaConf.create(text))


class _Files(FileConfigSource):
    """Reads config files in any Unicode encoding, and reports a bad one with its path.

    acdq's own folder is read this way too, since in a checkout the user's files lie in it.
    """

    loaded: ClassVar[dict[Path, str]] = {}  # the user's files, each with its name in its folder

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        name = self._normalize_file_name(config_path)
        path = Path(self.path, name)
        try:
            text = read_yaml(path)
            header = self._get_header_dict(text)
            config = OmegaConf.create(_parsed(text))
            if self.provider == "user":
                self.loaded[path] = name
                _refuse_common_mistakes(text)
            if isinstance(config, DictConfig):
                _join_lists(OmegaConf.select(config, "hydra.sweeper.params"))
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise AcdqError(f"{path}, line {line}: {error.problem}.") from None
        except (yaml.YAMLError, ValueError, AssertionError) as error:
            raise AcdqError(f"{path}: {' '.join(str(error).split())}.") from None
        sets_top_keys = self.provider == "user" and path.parent.name in ("experiment", "algo")
        if sets_top_keys and not header["package"]:
            header["package"] = "_global_"  # users often leave out `# @package _global_`
        return ConfigResult(self.provider, self.full_path(), config, header)


def _refuse_common_mistakes(text: str) -> None:
    """Raise `ValueError` for valid YAML that can't be what the user meant."""
    if clock := re.search(r"^[^#\n]*: +(\d+(:\d\d)+)\s*(#.*)?$", text, re.MULTILINE):
        raise ValueError(f"YAML reads {clock[1]} in base 60. Give minutes, or quote it")
    if not isinstance(yaml.safe_load(text), dict):
        raise ValueError("expected lines of the form 'key: value'")


class _UserFolders(SearchPathPlugin):
    """Adds the user's folders to Hydra's search path."""

    folders: ClassVar[list[Path]] = []
    generated: ClassVar[Path | None] = None  # configs for classes that have no YAML file

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        """Put the user's folders before acdq's, so that no new built-in file hides a user's."""
        built_in = SearchPathQuery("main", f"user://{BUILT_IN}")
        for element in search_path.get_path():
            if element.provider == "main" and "://" not in element.path:
                element.path = f"user://{element.path}"
        ours = any(element.path == built_in.path for element in search_path.get_path())
        entries = [("user", folder) for folder in self.folders]
        if self.generated:
            entries.append(("generated", self.generated))
        for provider, folder in entries:
            if ours:
                search_path.prepend(provider, f"user://{folder}", built_in)
            else:  # behind the folder of --config-path
                search_path.append(provider, f"user://{folder}")


def _folder_of(entry: str) -> Path:
    """Return the folder that an entry of `hydra.searchpath` means."""
    scheme, _, name = entry.rpartition("://")
    try:
        folder = Path(str(resources.files(name.replace("/", "."))) if scheme == "pkg" else name)
    except (ImportError, TypeError, ValueError) as error:
        raise AcdqError(f"hydra.searchpath: can't import {entry} ({error}).") from None
    if not folder.is_dir():
        raise AcdqError(f"hydra.searchpath: {entry} is not a folder.")
    return folder


def add_user_folders(
    config_dir: str | None,
    primary: Path = BUILT_IN,
    searchpath: Sequence[str] = (),
    generated: Path | None = None,
) -> None:
    """Make Hydra look in `--config-dir`, then ./conf, `hydra.searchpath` and `generated`."""
    for flag, given in ("--config-dir", config_dir), ("--config-path", primary):
        if given and not Path(given).is_dir():
            raise AcdqError(f"{flag} {given} is not a folder.")
    named = [name for name in (config_dir, "conf", *map(_folder_of, searchpath)) if name]
    folders = dict.fromkeys(Path(name).resolve() for name in named)
    _UserFolders.folders = [f for f in folders if f.is_dir() and f != primary.resolve()]
    _UserFolders.generated = generated
    if _UserFolders not in Plugins.instance().discover(SearchPathPlugin):
        Plugins.instance().register(_Files)
        Plugins.instance().register(_UserFolders)
    register_resolvers()


@contextmanager
def files_read() -> Iterator[dict[Path, str]]:
    """Yield a dict that collects each user config file that Hydra reads, as path: short name."""
    _Files.loaded = {}
    yield _Files.loaded


def user_files(group: str) -> list[Path]:
    """Return the files of a config group in the user's folders, with any extension."""
    return [file for folder in _UserFolders.folders for file in folder.glob(f"{group}/*.*")]


def user_options(group: str) -> list[str]:
    """Return the options of a config group that the user's folders have."""
    return [file.stem for file in user_files(group) if file.suffix == ".yaml"]


def notes_on_hiding(files: dict[Path, str]) -> Iterator[str]:
    """Yield a note for each user's file that hides a built-in one with different content."""
    for path, name in files.items():
        if (BUILT_IN / name).is_file() and (BUILT_IN / name).read_bytes() != path.read_bytes():
            yield f"{path} hides the built-in {name}."


@contextmanager
def searching(primary: Path) -> Iterator[None]:
    """Start Hydra for the block, with `primary` as the folder of the main config."""
    with initialize_config_dir(str(primary), job_name="acdq", version_base="1.3"):
        yield
