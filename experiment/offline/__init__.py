"""Work on what was recorded, with no instrument: analysing it and replaying it."""
