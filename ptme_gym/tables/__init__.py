"""Users' tables, from Python and from files: which column has a name, and what its cells mean."""
