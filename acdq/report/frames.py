"""The release's home of the DataFrames."""

from acdq.report.load.frames import load_metrics, load_runs

__all__ = ["load_metrics", "load_runs"]
