"""What the walkers note after warm-up for the model's evidence.

It all goes to the logbook, so no move reads it, and none of it calls the solver. Each entry has a
leading axis over walkers.
"""
