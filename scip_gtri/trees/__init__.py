"""A method at work in a SCIP tree: its state there, its nodes, its solutions and its settings."""
