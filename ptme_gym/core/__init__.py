"""What every other part needs: errors, checks, files, names, and isolation from the process."""
