"""One scan through all the other rooms."""
