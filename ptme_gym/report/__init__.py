"""Show a study's results: in the terminal, as figures and as one HTML page."""
