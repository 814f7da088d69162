"""Starting, tuning and fitting. All of it is frozen before the first kept draw."""
