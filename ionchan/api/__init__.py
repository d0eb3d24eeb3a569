"""All that a user can do. The command line calls this layer, and no other but `ionchan.base`."""
