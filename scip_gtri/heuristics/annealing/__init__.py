"""Simulated annealing on integers: a schedule, and a walk for problems without rows and one for those with."""
