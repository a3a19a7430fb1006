"""What an experiment is: its tables, its file, and the templates of `tdas init`. Nothing here runs a loop."""
