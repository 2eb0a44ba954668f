"""Policy search, for Gymnasium environments and for vector states."""
