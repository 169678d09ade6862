"""The units in which work is counted, and the seconds that each took on the reference machine.

Methods share a solve by these counts, never by the clock, so a faster machine does the same things sooner. Nothing
that is true depends on them. `python -m benchmarks.calibration` fits them anew.
"""

SECONDS = {
    # The stage program, in each arithmetic: an operation is one call, and an entry one number in it.
    "exact_operations": 4.7e-6,
    "interval_operations": 1.2e-5,
    "interval_entries": 6.6e-9,
    "simulated_operations": 7.5e-7,
    "simulated_entries": 2.7e-9,
    # Searches forward.
    "sweep_stages": 1.2e-3,
    "valued_stages": 2.1e-4,
    "sweep_moves": 7.3e-8,
    "sweep_states": 2.4e-8,
    "beam_stages": 2.2e-4,
    "beam_moves": 4.1e-8,
    "move_entries": 2.2e-9,
    "valued_moves": 2.1e-8,
    "label_pairs": 1e-8,
    "labels": 4e-7,
    # Recursion on a grid.
    "grid_stages": 1e-4,
    "grid_corners": 6e-9,
    # Cells.
    "cell_stages": 4.3e-4,
    "cell_operations": 4.9e-5,
    "cell_boxes": 1.6e-7,
    "cell_entries": 2.3e-9,
    "cell_edges": 4.2e-7,
    # Relaxations: building them, and solving.
    "relaxations": 1.9e-2,
    "relaxed_stages": 2.3e-4,
    "relaxed_operations": 8e-5,
    "unrolled_columns": 3.4e-4,
    "nonzeros": 2.7e-6,
    "factor_entries": 1.3e-6,
    "factor_operations": 4.1e-10,
    "dense_factor_entries": 4.9e-7,
    "dense_factor_operations": 4.8e-9,
    # Ipopt, SLSQP and the other local searches.
    "differentiated_operations": 7.4e-6,
    "ipopt_solves": 1.3e-3,
    "ipopt_iterations": 3.9e-4,
    "ipopt_rows": 1.3e-6,
    "ipopt_operations": 1.2e-7,
    "local_stages": 1.6e-4,
    "local_steps": 3.3e-4,
    "annealed_entries": 6.6e-11,
    "annealed_classes": 1.3e-5,
    # Linear models.
    "rewritten_columns": 6.2e-6,
    "assembled_entries": 8e-5,
    "linear_programs": 4.9e-3,
    "linear_entries": 1.1e-5,
    "highs_checks": 9.2e-4,
    "highs_entries": 1.1e-6,
    # The condensed form.
    "condensed_entries": 1.2e-5,
    "splitting_rounds": 1.9e-2,
    "splitting_operations": 1.8e-8,
    "decoded_entries": 3.5e-8,
    # Static problems.
    "static_systems": 1.3e-1,
    "static_steps": 1.2e-2,
    "square_entries": 2.3e-8,
    "box_operations": 1.7e-4,
    "box_entries": 2e-8,
    # Loading a library, whether or not this process has it already.
    "libraries": 1.5e-1,
}
