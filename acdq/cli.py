"""The `acdq` command. Each subcommand imports what it needs, so that the light ones stay quick."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import acdq
from acdq.errors import AcdqError
from acdq.runs.folder import sweeps_below
from acdq.tune.usage import USAGE as TUNE_USAGE

_PYTHONS_FORMAT = warnings.formatwarning


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "acdq", description="Estimation bias in reinforcement learning."
    )
    parser.add_argument("--version", action="store_true", help="print acdq's version")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("launch", help="start a run, or with -m a sweep; see `acdq launch --help`")
    commands.add_parser("tune", help="search for the best settings; see `acdq tune --help`")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose)
        sub.add_argument("dir", type=Path, nargs="?", default="runs", help="runs, or one run")
        return sub

    status = command("status", "show each run's state, progress and time left")
    status.add_argument("--json", action="store_true", help="print a JSON list instead")
    command("cancel", "stop runs so that the same launch command resumes them")
    report = command("report", "write figures, tables and a page of them")
    report.add_argument("filters", nargs="*", metavar="key=a,b", help="which runs to include")
    report.add_argument("--to", type=Path, help="where to write (default: DIR/report)")
    report.add_argument("--at", metavar="STEP", help="score every run as if it had ended here")
    report.add_argument(
        "--style", type=Path, metavar="FILE", help="names, colours and sizes, as in style.yaml"
    )
    report.add_argument(
        "--reference",
        action="append",
        metavar="FILE[,KEY=VALUE]",
        help="published curves, in a CSV file or a folder; keys: name, task, metric, repeat",
    )
    report.add_argument(
        "--scale", type=Path, metavar="FILE", help="a CSV of each task's low and high return"
    )
    dashboard = command("dashboard", "build a W&B workspace for the runs")
    dashboard.add_argument("--entity", help="default: the runs' wandb.entity, or your own")
    dashboard.add_argument("--project", help="default: the runs' wandb.project")
    sync = command("sync", "upload whatever W&B lacks of the runs")
    sync.add_argument("--entity", help="default: each run's wandb.entity, or your own")
    sync.add_argument("--project", help="default: each run's wandb.project")
    board = command("tensorboard", "serve the runs' curves on this machine, as they grow")
    board.add_argument("--to", type=Path, metavar="LOGDIR", help="only write the event files")
    board.add_argument("--port", type=int, help="default: the first free one from 6006")
    play = command("play", "evaluate one run's agent")
    play.add_argument("--episodes", type=int, default=10, help="default: 10")
    play.add_argument("--seed", type=int, default=0, help="of the first episode (default: 0)")
    play.add_argument("--video", type=Path, help="save the first episode as this .gif or .mp4")
    probe = command("probe", "say how far other estimators and K would move one run's target")
    probe.add_argument("overrides", nargs="*", metavar="key=a,b", help="such as k=1,32,128")
    probe.add_argument("--json", action="store_true", help="print a JSON list instead")
    probe.add_argument("--to", type=Path, help="where to write the figure (default: DIR/probe)")
    for sub in (play, probe):
        sub.add_argument("--step", help="use the weights kept at this step (default: the last)")
    purpose = "repeat one run, with the code that its sweep has stored, and compare the two"
    rerun = commands.add_parser("rerun", help=purpose, description=purpose)
    rerun.add_argument("dir", type=Path, metavar="RUN", help="the run's folder")
    rerun.add_argument("--to", type=Path, metavar="DIR", required=True, help="for the new run")
    trim = command("trim", "drop the state that finished runs have kept to grow from")
    trim.add_argument("--weights", action="store_true", help="and the weights kept along the way")
    purpose = "check that the GPU agrees with the CPU and resumes exactly, and time both"
    commands.add_parser("check-gpu", help=purpose, description=purpose)
    return parser


def _tune(argv: Sequence[str]) -> int:
    if {"-h", "--help"} & {*argv}:
        print(TUNE_USAGE)
        return 0
    from acdq import hydra_cli

    return hydra_cli.main(argv, tune=True)


def _only_sweep(path: Path) -> Path:
    """Return `path`, or if it holds no runs and exactly one subfolder does, that subfolder."""
    sweeps = sweeps_below(path)
    if len(sweeps) != 1:
        return path
    print(f"Note: the only runs under {path} are in {sweeps[0]}.", file=sys.stderr)
    return sweeps[0]


def _run(argv: Sequence[str]) -> int:
    if "--version" in argv:  # before Hydra can answer with its own
        print(f"acdq {acdq.__version__}")
        return 0
    if argv and argv[0] in ("launch", "-sc", "--shell-completion"):  # Hydra's completion says -sc
        from acdq import hydra_cli

        return hydra_cli.main(argv[1:] if argv[0] == "launch" else argv)
    if argv and argv[0] == "tune":
        return _tune(argv[1:])
    parser = _parser()
    args, rest = parser.parse_known_args(argv)  # argparse leaves filters that follow a flag
    takes_words = args.command in ("report", "probe")
    if rest and (not takes_words or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.command in ("status", "report"):
        args.dir = _only_sweep(args.dir)
    match args.command:
        case "status":
            from acdq.cluster.status import status

            status(args.dir, args.json)
        case "cancel":
            from acdq.cluster.cancel import cancel

            cancel(args.dir)
        case "report":
            from acdq.report.build import write_report

            filters = args.filters + rest
            write_report(
                args.dir, filters, args.to, args.at, args.style, args.reference, args.scale
            )
        case "dashboard":
            from acdq.tracking.dashboard import build_dashboard

            print(build_dashboard(args.dir, args.entity, args.project))
        case "sync":
            from acdq.tracking.sync import sync

            return sync(args.dir, args.project, args.entity)
        case "tensorboard":
            from acdq.tracking.tensorboard import tensorboard

            tensorboard(args.dir, args.to, args.port)
        case "play":
            from acdq.inference.play import play

            play(args.dir, args.episodes, args.seed, args.video, args.step)
        case "probe":
            from acdq.probe.command import probe

            probe(args.dir, args.overrides + rest, args.json, args.to, args.step)
        case "rerun":
            from acdq.sweep.rerun import rerun

            return rerun(args.dir, args.to)
        case "check-gpu":
            from acdq.sweep.gpu_check import check_gpu

            return check_gpu()
        case "trim":
            from acdq.runs.trim import trim

            trim(args.dir, args.weights)
    return 0


def _format_warning(
    message: Warning | str, category: type[Warning], file: str, number: int, line: str | None = None
) -> str:
    """Return a warning's text. acdq's own warnings are shown without their file and source line."""
    if Path(file).is_relative_to(Path(__file__).parent):
        return f"Warning: {message}\n"
    return _PYTHONS_FORMAT(message, category, file, number, line)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return its exit code: 1 if a run failed or was stopped, 2 on an error."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or numpy starts a thread for every core
    warnings.formatwarning = _format_warning  # type: ignore[assignment]
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except BrokenPipeError:  # as with `acdq status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except PermissionError as error:
        place = error.filename or "a file"
        print(f"error: you have no permission for {place}. Work on a copy.", file=sys.stderr)
        return 2
    except (AcdqError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
