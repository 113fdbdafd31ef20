"""The search for solutions of sparse problems: several arms, of which those that have paid get the most work."""
