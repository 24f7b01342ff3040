"""`tune`: the search for the settings that do best on held-out rows, and the certified fit that follows it."""
