"""scikit-learn's conventions: validation, labels, splitting rows, and reporting a fit."""
