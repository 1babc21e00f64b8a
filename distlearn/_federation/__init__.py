"""Federations and Dask collections: where the rows are, and how to ask about them."""
