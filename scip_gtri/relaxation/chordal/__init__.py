"""The Shor+RLT+Triangle relaxation of a sparse problem: a small PSD block for each clique of a chordal graph."""
