"""From an image and an atlas to a table of region signals."""
