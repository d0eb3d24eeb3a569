"""Readers of idealised records: QuB, SCAN and TAC files, and tables of any other kind."""
