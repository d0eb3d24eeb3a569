"""A computation that is written down as it runs, and then repeated on new numbers without Python.

The trial points of a fit call the same compiled routines on arrays of the same sizes, and the
Python that arranges those calls takes as long as they do. So the calls are kept as a *script*.

Code that may be recorded keeps one rule: **whatever depends on the trial point happens in a step**.
A step is a call of a routine, or of a function of `steps`. It fills arrays in place, and returns
only what may be decided on. A script whose step returns something new is left for another. A
repetition therefore does the same arithmetic as a plain run, and gives the same result to the bit.
"""
