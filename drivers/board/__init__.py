"""Our own firmware on an Arduino: its protocol, its driver, and flashing it."""
