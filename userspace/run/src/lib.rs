//! Starts a command or a container in a new user namespace.
