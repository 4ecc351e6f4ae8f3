"""From paths to scans."""
