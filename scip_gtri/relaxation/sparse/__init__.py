"""Relaxations that keep only some entries of the moment matrix: PSD blocks on cliques, and McCormick's LP."""
