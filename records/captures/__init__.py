"""Reading what oscilloscopes, loggers and simulators save."""
