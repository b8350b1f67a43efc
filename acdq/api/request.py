"""What the caller of `acdq.launch` and its launcher pass each other, through a temporary folder."""

from dataclasses import dataclass

REQUEST_FILE = "request.pickle"
CONFIG_FOLDER = "conf"
ANSWER_FILE = "answer.json"  # {"out": …, "runs": […]}, or {"error": …}


@dataclass(frozen=True)
class Request:
    """What the launcher needs to know of its caller."""

    overrides: list[str]
    plugins: dict[tuple[str, str], str]  # for registry.PROVIDED_PLUGINS
    tasks: dict[str, str]  # the fingerprint of each Gymnasium spec among those, by its id
    resolvers: dict[str, bytes]  # pickled, by name
    in_a_notebook: bool
