"""What a problem is, and other people's environments as problems."""
