"""Turning a folder of runs into a report. `build` runs the four stages in turn.

`load` reads the runs and arranges them for comparison, `statistics` says what their scores show,
`sections` decides what to draw and to say, and `render` makes the figures, tables and page.
"""
