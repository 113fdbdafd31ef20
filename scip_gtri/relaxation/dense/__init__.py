"""The Shor+RLT+Triangle relaxation of a node, on one dense moment matrix."""
