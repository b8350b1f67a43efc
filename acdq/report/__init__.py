"""From a folder of runs to statistics, figures and dashboards."""
