"""From files to a study: runs grouped by task and setting, and the names that they go by."""
