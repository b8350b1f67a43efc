"""From a folder of runs to a report. `build` takes the four steps in turn.

`load` reads the runs and arranges them for comparison, `statistics` says what their scores show,
`sections` decides what to draw and to say, and `render` makes the figures, tables and page.
"""
