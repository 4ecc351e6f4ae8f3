"""From a file's bytes to a labelled table."""
