"""How solver calls are made: kept in the journal, and shared out among the ranks."""
