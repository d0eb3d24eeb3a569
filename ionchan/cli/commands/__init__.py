"""The commands, by subject. Each reads its options, calls `ionchan.api`, and prints.

``ionchan --help`` imports them all, so each imports the API inside its function.
"""
