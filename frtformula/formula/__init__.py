"""The syntax of formulas, and their model matrices. Only this package knows formulaic."""
