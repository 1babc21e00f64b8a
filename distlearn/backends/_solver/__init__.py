"""The numerical methods that the backends share."""
