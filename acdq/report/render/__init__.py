"""Writing the figures, the tables, the page and the summary in the terminal."""
