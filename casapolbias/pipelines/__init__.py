"""A folder for each task, and beside them the steps that all share: settings, outputs and the report."""
