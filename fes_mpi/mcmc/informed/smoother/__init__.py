"""An iterative ensemble smoother on all coordinates, whose members are the realisations."""
