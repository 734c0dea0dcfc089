"""Taking turns on Ray. Ray only transports: an actor runs the same `LocalBackend` as the driver."""
