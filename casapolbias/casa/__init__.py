"""Starting CASA, its tools and its log, and the tasks at its prompt."""
