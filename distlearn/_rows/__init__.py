"""Tables of any kind, read into one validated record. No message here quotes a row."""
