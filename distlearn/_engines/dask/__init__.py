"""The Dask engine: an actor for each agent, and messages from worker to worker."""
