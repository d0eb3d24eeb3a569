"""The report of a fit: one HTML file that needs no other."""

REPORT, FIGURES = "report.html", "report-figures"
"""The page, and the folder of its figures, within the folder of a fit."""
