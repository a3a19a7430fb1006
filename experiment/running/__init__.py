"""Running the loop: the session, its states and its result, and the check of the instruments."""
