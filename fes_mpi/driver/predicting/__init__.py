"""`predict`: draws of a run, pushed through another solver."""
