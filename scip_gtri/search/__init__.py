"""The search state, the scheduler that gives methods their turns, and the verdict. Free of SCIP."""
