"""Hydra takes longer to compose a config than a small run takes to train, so tests share its work.

Only choices among acdq's own files are shared. Each is still composed once in every process.
"""

import pickle
from pathlib import Path
from types import SimpleNamespace

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.global_hydra import GlobalHydra

from acdq.compose import composition
from acdq.compose.sources import BUILT_IN

_ONLY_BUILT_IN = {"pkg://hydra.conf", f"user://{BUILT_IN}", "structured://"}
_get_group_options = ConfigLoaderImpl.get_group_options
_results = {}


def install():
    composition.hydra = SimpleNamespace(compose=_compose)
    ConfigLoaderImpl.get_group_options = _group_options


def _compose(name, overrides, **options):
    def compose():
        return hydra.compose(name, overrides, **options)

    if any("hydra" in override for override in overrides):  # which may read the environment
        return compose()
    config = _shared(("compose", name, *overrides), compose)
    config.hydra.runtime.cwd = str(Path.cwd())
    return config


def _group_options(loader, group_name, *others, **options):
    if others or options:
        return _get_group_options(loader, group_name, *others, **options)
    return _shared(("options", group_name), lambda: _get_group_options(loader, group_name))


def _shared(key, compute):
    search_path = GlobalHydra.instance().config_loader().get_search_path().get_path()
    if {entry.path for entry in search_path} != _ONLY_BUILT_IN:
        return compute()
    if key not in _results:
        _results[key] = pickle.dumps(compute())
    return pickle.loads(_results[key])
