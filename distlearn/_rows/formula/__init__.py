"""From a formula and a raw table to a design matrix. Nothing here is evaluated as Python."""
