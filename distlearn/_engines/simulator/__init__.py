"""The engine that runs all agents in this process."""
