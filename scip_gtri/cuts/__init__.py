"""Triangle and odd-cycle inequalities and their separation. Free of SCIP."""
