"""`sample`: preparing a folder, the loop, stopping, checkpoints and progress."""
