"""What is known of the people who were scanned."""
