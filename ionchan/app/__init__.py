"""The app: a local page on which a spec and its records are worked on by eye and by hand."""
