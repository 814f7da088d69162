"""The samplers: state, moves, warm-up and methods. They know neither files nor MPI."""
